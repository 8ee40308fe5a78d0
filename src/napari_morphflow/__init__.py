"""Find and measure cracks in in situ CT scans, with 3D optical flow."""
