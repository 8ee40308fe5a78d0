name: napari-morphflow
display_name: MorphFlow
