"""A reader per file format. `io.read.read_volume` picks the right one."""
