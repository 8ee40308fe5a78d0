"""Saved runs, and where their scans came from."""
