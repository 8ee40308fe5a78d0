"""Readers, the saved run and exports."""
