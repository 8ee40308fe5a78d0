"""The finishing phase: the data term, the regulariser, and their calibration."""
