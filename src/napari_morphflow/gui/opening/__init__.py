"""Ways into the viewer: the reader, the form for raw files, and the sample."""
