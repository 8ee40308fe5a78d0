name: napari-morphflow
display_name: MorphFlow
categories: [Image Processing, Measurement, Transformations, IO]
contributions:
  commands:
    - id: napari-morphflow.read
      title: Open a CT scan or a saved run
      python_name: napari_morphflow.gui.opening.reader:get_reader
    - id: napari-morphflow.sample
      title: Open the sample
      python_name: napari_morphflow.gui.opening.sample:sample_layers
    - id: napari-morphflow.run_dock
      title: Measure deformation
      python_name: napari_morphflow.gui.run.dock:RunDock
    - id: napari-morphflow.crack_dock
      title: Find cracks
      python_name: napari_morphflow.gui.cracks.dock:CrackDock
    - id: napari-morphflow.scanline_dock
      title: Plot along a line
      python_name: napari_morphflow.gui.scanlines.dock:ScanlineDock
    - id: napari-morphflow.curve_dock
      title: Plot against the load
      python_name: napari_morphflow.gui.curves.dock:CurveDock
  readers:
    - command: napari-morphflow.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.log", "*.vgi", "*.pcr", "*.mhd", "*.mha",
         "*.nrrd", "*.nhdr", "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.nxs", "*.nx", "*.nx5", "*.nex",
         "*.nexus", "*.zarr", "*.txm", "*.txrm", "*.rek", "*.npy", "*.npz", "*.raw", "*.vol",
         "*.dcm", "*.dicom", "*.ima", "*.nii", "*.nii.gz", "*.hdr", "*.am", "*.mat", "*.vol.info",
         # Refused, with a way to convert them. Only CT scanners' own kinds, since napari asks
         # which reader to use for any ending that two plugins claim.
         "*.isq", "*.isq;*", "*.aim", "*.aim;*", "*.rsq", "*.rsq;*", "*.vgl", "*.xtekct", "*.pca",
         "*.pcj", "*.pcp", "*.xrm", "*.nsihdr", "*.nsidat", "*.nsipro", "*.orsobject",
         "*.orssession", "*.vff"]
  sample_data:
    - command: napari-morphflow.sample
      key: concrete
      display_name: Cracking concrete
  widgets:
    - command: napari-morphflow.run_dock
      display_name: Run
    - command: napari-morphflow.crack_dock
      display_name: Cracks
    - command: napari-morphflow.scanline_dock
      display_name: Scanlines
    - command: napari-morphflow.curve_dock
      display_name: Curves
