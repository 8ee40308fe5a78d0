"""Lattices, morphological lifting and the other pyramids."""
