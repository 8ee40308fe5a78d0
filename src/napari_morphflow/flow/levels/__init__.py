"""MorphFlow: TV-L1 optical flow on the levels of a pyramid."""
