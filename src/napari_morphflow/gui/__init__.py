"""The napari docks and layers."""
