"""The Cracks dock."""
