"""Cracks as sheets across which the displacement jumps.

`screening` takes a quick look at the field, `jumps` measures where it is suspect, and `assembly`
joins the measured points into cracks. A crack is held as its points, never as a volume.
"""
