"""Well-known kinds of file that are not read: what each is, and how to convert it."""

from pathlib import Path

from napari_morphflow.io.readers.checks import UnreadableFile

_FIJI = "Open it in Fiji (Bio-Formats), and save it as TIFF."
_SLICER = "Open it in 3D Slicer, and save it as NRRD."
_EXPORT = "Export the volume from there as TIFF or raw voxels."
_KINDS = {
    suffix: kind
    for suffixes, kind in {
        ".isq .aim .rsq .gobj": (
            "a Scanco file",
            "Export it as DICOM or TIFF, or convert it to .mha with the package itk-ioscanco.",
        ),
        ".mrc .mrcs .map .ccp4 .st .ali": ("an MRC file", _FIJI),
        ".rec": ("an MRC file, or Philips PAR/REC", f"{_FIJI} For raw voxels, give their shape."),
        ".edf": ("an ESRF Data Format (EDF) image", "Convert it to TIFF with fabio-convert."),
        ".vgl": ("a VGSTUDIO project", "Open its .vgi or .vol file, or export a raw volume."),
        ".xtekct": ("Nikon's record of the projections", "Open the reconstruction's .vgi file."),
        ".pca .pcj .pcp": ("a phoenix record of the projections", "Open the .pcr or .vol file."),
        ".xrm": ("a single Zeiss Xradia image", "Open the reconstruction's .txm file."),
        ".nsihdr .nsidat .nsipro": ("a file of North Star Imaging's efX-CT", _EXPORT),
        ".vox": ("a .vox file of a Rigaku or Quantum scanner's software", _EXPORT),
        ".orsobject .orssession": ("a file of Dragonfly", _EXPORT),
        ".hx .surf": ("a project or surface of Avizo or Amira", "Save the volume as .am."),
        ".vff": ("a VFF file of MicroView", _EXPORT),
        ".nc": ("a NetCDF file", "Convert it to HDF5 with nccopy -k nc4, and name it .h5."),
        ".ims": ("an Imaris file", _FIJI),
        ".czi .lsm .zvi": ("a Zeiss microscope file", _FIJI),
        ".lif": ("a Leica microscope file", _FIJI),
        ".nd2": ("a Nikon microscope file", _FIJI),
        ".oib .oif .oir .vsi": ("an Olympus microscope file", _FIJI),
        ".dm3 .dm4": ("a Gatan DigitalMicrograph file", _FIJI),
        ".ics .ids": ("an Image Cytometry Standard file", _FIJI),
        ".fits .fit .fts": ("a FITS file", _FIJI),
        ".n5": ("an N5 store", "Open it in Fiji, and save it as OME-Zarr or TIFF."),
        ".vtk .vti .vtr .vtu": ("a VTK file", "Open it in ParaView, and save it as .mhd."),
        ".mnc": ("a MINC file", _SLICER),
        ".mgh .mgz": ("a FreeSurfer MGH file", _SLICER),
        ".gipl": ("a GIPL file", _SLICER),
        ".hdr": ("a header of Inveon, Interfile or ENVI, not of Analyze or NIfTI", _FIJI),
        ".avi .mp4 .mov .gif": ("a film", "Export the scan as TIFF slices."),
        ".stl .ply .obj .vtp": ("a surface mesh", "Open the scan that it was made from."),
        ".zip .7z .rar .tar .tgz .gz .bz2 .xz .zst": ("a packed file", "Unpack it first."),
        ".png .bmp .jpg .jpeg .jp2 .j2k .j2c .jpx .jpf": (
            "one 2D image",
            "If it is one slice of many, open the folder that holds them.",
        ),
    }.items()
    for suffix in suffixes.split()
}


def foreign_kind(path: Path) -> tuple[str, str] | None:
    """Return what a file is, and the remedy."""
    # Scanco's files keep the version number of OpenVMS, as in C0001234.ISQ;1.
    return _KINDS.get(path.suffix.lower().partition(";")[0])


def unknown_format(path: Path) -> UnreadableFile:
    if kind := foreign_kind(path):
        return UnreadableFile(path, f"it is {kind[0]}, which is not read as a scan. {kind[1]}")
    return UnreadableFile(
        path,
        "this is no known kind of scan. Export the scan as TIFF. "
        "If the file holds raw voxels, give their `shape` and `dtype`.",
    )
