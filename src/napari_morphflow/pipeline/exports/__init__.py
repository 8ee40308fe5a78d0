"""From results to files for other programs, and to the report."""
