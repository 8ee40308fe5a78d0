"""Strain, quality measures, scanlines and cracks: arrays in, arrays out."""
