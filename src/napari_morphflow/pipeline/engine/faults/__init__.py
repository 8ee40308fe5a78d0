"""Faults of the scans themselves, which would pass for results."""
