"""Cracks as sheets across which the displacement jumps.

`screening` takes a quick look at the whole field, `jumps` measures the suspect blocks, and `sheets`
joins the measured points into cracks. A crack is held as its points, never as a volume.
"""
