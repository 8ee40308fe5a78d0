"""Files for other programs: arrays in, files out, one block at a time."""
