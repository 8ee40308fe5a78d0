"""One stage from coarse to fine: whole, in tiles, or on a cluster."""
