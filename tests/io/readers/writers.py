"""Write a volume in each format. A writer returns the path to open; voxel sizes are in µm."""

import bz2
import gzip
import struct
import zlib

import h5py
import imagecodecs
import nibabel
import nrrd
import numpy as np
import pydicom
import scipy.io
import tifffile
import zarr
from PIL import Image

from .ole import write_ole


def noise(shape=(5, 6, 7), dtype="u2", seed=0):
    """Voxels over the whole range of their type, so that a wrong sign or byte order shows."""
    dtype, random = np.dtype(dtype), np.random.default_rng(seed)
    if dtype.kind == "f":
        return random.normal(0, 1000, shape).astype(dtype)
    return np.frombuffer(random.bytes(np.prod(shape) * dtype.itemsize), dtype).reshape(shape)


def is_big(voxels):
    return voxels.dtype.str.startswith(">")


def little(voxels):
    return voxels.astype(voxels.dtype.newbyteorder("<"))


def xyz(numbers, factor=1):
    return " ".join(str(number * factor) for number in numbers[::-1])


def save(path, *parts):
    path.write_bytes(b"".join(p.encode() if isinstance(p, str) else bytes(p) for p in parts))
    return path


def tiff(folder, voxels, size, **options):
    options.setdefault("resolution", (1e4 / size[2], 1e4 / size[1]))
    options.setdefault("resolutionunit", "centimeter")
    options.setdefault("metadata", {"axes": "ZYX", "spacing": size[0] / 1e4})
    tifffile.imwrite(folder / "scan.tif", voxels, photometric="minisblack", **options)
    return folder / "scan.tif"


def imagej(folder, voxels, size, **options):
    metadata = {"axes": "ZYX", "spacing": size[0], "unit": "micron"}
    scale = {"resolution": (1 / size[2], 1 / size[1]), "resolutionunit": "none"}
    return tiff(folder, voxels, size, imagej=True, metadata=metadata, **scale, **options)


def ome_tiff(folder, voxels, size, **options):
    metadata = {f"PhysicalSize{axis}": edge for axis, edge in zip("ZYX", size, strict=True)}
    return tiff(folder, voxels, size, ome=True, metadata={"axes": "ZYX", **metadata}, **options)


def slices(folder, voxels, size=None, suffix=".tif", name="slice{}", first=8, step=1, **options):
    for z, plane in enumerate(voxels):
        path = folder / (name.format(first + z * step) + suffix)
        if suffix == ".tif":
            tifffile.imwrite(path, plane, **options)
        elif suffix in (".jp2", ".j2k"):
            native = plane.astype(plane.dtype.newbyteorder("="))
            save(path, imagecodecs.jpeg2k_encode(native, 0, codecformat=suffix[1:], **options))
        else:
            Image.fromarray(little(plane)).save(path)
    return folder


def skyscan(folder, voxels, size, step=1, suffix=".png"):
    slices(folder, voxels, None, suffix, "core_rec{:08d}", 98, step)
    depth, height, width = voxels.shape
    return save(
        folder / "core_rec.log",
        "[System]\nCamera Pixel Size (um)=74.8\n",
        "[Acquisition]\nFilename Prefix=core\nImage Pixel Size (um)=3.3\n",
        f"[Reconstruction]\nFirst Section=98\nLast Section={98 + (depth - 1) * step}\n",
        f"Section to Section Step={step}\nSections Count={depth}\n",
        f"Result File Type={suffix[1:].upper()}\nResult Image Width (pixels)={width}\n",
        f"Result Image Height (pixels)={height}\nPixel Size (um)={size[2]}\n",
        "[File name convention]\nFilename Index Length=8\nFilename Prefix=core_rec\n",
    )


def vgi(folder, voxels, size, name="scan.vol"):
    kind = {"u": "unsigned integer", "i": "signed integer", "f": "float"}[voxels.dtype.kind]
    save(folder / "scan.vol", b"header", voxels.tobytes())
    return save(
        folder / "scan.vgi",
        "{scene}\n[geometry]\nresolution = 9 9 9\nunit = cm\n",
        f"{{volume1}}\n[representation]\nsize = {xyz(voxels.shape)}\n",
        "datatype = unsigned integer\nbitsperelement = 8\n",
        f"[file1]\nFileFormat = raw\nSkipHeader = 6\nSize = {xyz(voxels.shape)}\nName = {name}\n",
        f"Datatype = {kind}\nBitsPerElement = {voxels.itemsize * 8}\n",
        "Endian = big\n" if is_big(voxels) else "",
        f"{{volumeprimitive12}}\n[geometry]\nresolution = {xyz(size, 1e-3)}\nunit = mm\n",
    )


def pcr(folder, voxels, size, name="scan.vol"):
    save(folder / "scan.vol", little(voxels).tobytes())
    z, y, x = voxels.shape
    return save(
        folder / "scan.pcr",
        "[ROI]\nROI_SizeX=1\nFormat=2\n[VolumeData]\n",
        f"Volume_SizeX={x}\nVolume_SizeY={y}\nVolume_SizeZ={z}\nVoxelSizeRec={size[2] / 1000}\n",
        f"Format={ {1: 1, 2: 5, 4: 10}[voxels.itemsize] }\nVOL_File={name}\n",
    )


def metaimage(folder, voxels, size, name="scan.raw", compressed=False):
    base = {"1": "CHAR", "2": "SHORT", "4": "INT", "8": "LONG_LONG"}[str(voxels.itemsize)]
    kind = {"u": f"U{base}", "i": base, "f": "FLOAT" if base == "INT" else "DOUBLE"}
    header = (
        f"ObjectType = Image\nNDims = {voxels.ndim}\nBinaryDataByteOrderMSB = {is_big(voxels)}\n"
        f"CompressedData = {compressed}\nElementSpacing = {xyz(size, 1e-3)}\n"
        f"DimSize = {xyz(voxels.shape)}\nElementType = MET_{kind[voxels.dtype.kind]}\n"
        f"ElementDataFile = {name}\n"
    )
    content = zlib.compress(voxels.tobytes()) if compressed else voxels.tobytes()
    if name == "LOCAL":
        return save(folder / "scan.mha", header, content)
    save(folder / "scan.raw", content)
    return save(folder / "scan.mhd", header)


def nrrd_file(folder, voxels, size, encoding="raw"):
    header = {
        "encoding": encoding,
        "space dimension": 3,
        "space directions": np.diag(size[::-1]),
        "space units": ["um"] * 3,
    }
    nrrd.write(str(folder / "scan.nrrd"), voxels, header, index_order="C")
    return folder / "scan.nrrd"


def nhdr(folder, voxels, size, name="scan.raw", encoding="raw"):
    pack = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}[encoding]
    save(folder / "scan.raw", pack(voxels.tobytes()))
    kind = {"float32": "float", "float64": "double"}.get(voxels.dtype.name, voxels.dtype.name)
    z, y, x = size
    return save(
        folder / "scan.nhdr",
        f"NRRD0004\n# sizes: 1 2 3\ntype: {kind}\ndimension: 3\nsizes: {xyz(voxels.shape)}\n",
        f"space dimension: 3\nspace directions: ({x},0,0) (0,{y},0) (0,0,{z})\n",
        'space units: "µm" "µm" "µm"\nsizes:=a key of the user\n',
        f"endian: {'big' if is_big(voxels) else 'little'}\nencoding: {encoding}\n",
        f"data file: {name}\n",
    )


def hdf5(folder, voxels, size, **options):
    with h5py.File(folder / "scan.h5", "w", userblock_size=512) as file:
        file.create_dataset("t0/raw", data=voxels, **options).attrs["element_size_um"] = size
    return folder / "scan.h5"


def nexus(folder, voxels, size):
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/larger"] = np.zeros(np.add(voxels.shape, 20), "u1")
        file["entry/result/slices"] = voxels
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "result"
        group = file["entry/result"]
        group.attrs.update(NX_class="NXdata", signal="slices", axes=["c", "b", "a"])
        for name, count, edge in zip("cba", voxels.shape, size, strict=True):
            group[name] = 3 + np.arange(count) * edge / 1000
            group[name].attrs["units"] = "mm"
    return folder / "scan.nxs"


def ome_zarr(folder, voxels, size, version="0.5", chunks=(2, 3, 4)):
    root = zarr.open_group(folder / "scan.zarr", zarr_format={"0.4": 2, "0.5": 3}[version])
    group = root.create_group("0") if version == "0.4" else root
    group.create_array("s0", data=voxels[None], chunks=(1, *chunks))
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    scale = {"type": "scale", "scale": [1, *(edge * 1000 for edge in size)]}
    image = {
        "axes": [{"name": "c", "type": "channel"}, *axes],
        "datasets": [{"path": "s0", "coordinateTransformations": [scale]}],
    }
    described = {"version": version, "multiscales": [image]}
    group.attrs.update(described if version == "0.4" else {"ome": described})
    return folder / "scan.zarr"


def txm(folder, voxels, size, name="scan.txm", scattered=False, stated_shape=None):
    counts = dict(
        zip(("NoOfImages", "ImageHeight", "ImageWidth"), stated_shape or voxels.shape, strict=True)
    )
    counts["DataType"] = {"u1": 3, "i2": 4, "u2": 5, "u4": 7, "f4": 10}[voxels.dtype.str[1:]]
    storages = {"ImageInfo": {key: struct.pack("<I", count) for key, count in counts.items()}}
    storages["ImageInfo"]["PixelSize"] = struct.pack("<f", size[2])
    for z, plane in enumerate(little(voxels)):
        storages.setdefault(f"ImageData{z // 100 + 1}", {})[f"Image{z + 1}"] = plane.tobytes()
    return save(folder / name, write_ole(storages, scattered))


def rek(folder, voxels, size=None):
    z, y, x = voxels.shape
    header = struct.pack("<4H", x, y, voxels.itemsize * 8, z).ljust(584, b"\7")
    header = (header + (struct.pack("<2f", size[2], size[0]) if size else b"")).ljust(2048, b"\7")
    return save(folder / "scan.rek", header, little(voxels).tobytes())


def npy(folder, voxels, size=None, order="C"):
    np.save(folder / "scan.npy", np.asarray(voxels, order=order))
    return folder / "scan.npy"


def named_raw(folder, voxels, size=None):
    shape = xyz(voxels.shape).replace(" ", "x")
    name = f"stage2_{shape}_{voxels.dtype.name}{'_BE' if is_big(voxels) else ''}.raw"
    return save(folder / name, voxels.tobytes())


def npz(folder, voxels, size, writer=np.savez, order="C"):
    writer(
        folder / "scan.npz", dark=np.ones(3), ct=np.asarray(voxels, order=order), spacing_um=size
    )
    return folder / "scan.npz"


def nifti(folder, voxels, size, name="scan.nii", kind=nibabel.Nifti1Image, scaling=None):
    header = kind.header_class(endianness=">" if is_big(voxels) else "<")
    affine = np.diag([*size[::-1], 1000]) / 1000
    image = kind(voxels.T, affine, header, dtype=voxels.dtype)
    if scaling:
        image.header.set_slope_inter(*scaling)
    nibabel.save(image, folder / name)
    return folder / name


def mat(folder, voxels, size, **options):
    scipy.io.savemat(folder / "scan.mat", {"ct": voxels, "voxel_size_um": size}, **options)
    return folder / "scan.mat"


def mat_73(folder, voxels, size, in_cell=False):
    """As MATLAB does: HDF5 after a text header, with the axes in reverse."""
    with h5py.File(folder / "scan.mat", "w", userblock_size=512) as file:
        stored = file.create_dataset("#refs#/b" if in_cell else "vol", data=voxels.T)
        if in_cell:
            file.create_dataset("vol", data=[[stored.ref]], dtype=h5py.ref_dtype)
        file["voxel_size"] = np.reshape(size, (3, 1)) / 1000
        file["unit"] = np.array([[ord("m")]] * 2, "u2")
        file["unit"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(folder / "scan.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return folder / "scan.mat"


def avizo(folder, voxels, size, packing=""):
    kinds = {"u1": "byte", "i2": "short", "u2": "ushort", "i4": "int", "f4": "float"}
    content, form = voxels.tobytes(), "3D BINARY" if is_big(voxels) else "BINARY-LITTLE-ENDIAN"
    if packing == "HxZip":
        content = zlib.compress(content)
    elif packing == "HxByteRLE":  # Each voxel as a run of one, or as a copy of one.
        content = b"".join(bytes([1 + 128 * (value % 2), value]) for value in content)
    elif packing == "ASCII":
        content, form, packing = " \n".join(map(str, voxels.ravel())), "3D ASCII", ""
    ends = zip(voxels.shape[::-1], size[::-1], strict=True)
    box = " ".join(f"-1 {(count - 1) * edge / 1000 - 1}" for count, edge in ends)
    return save(
        folder / "scan.am",
        f"# Avizo {form} 2.1\n\n\ndefine Lattice {xyz(voxels.shape)}\n\nParameters {{\n",
        f'    Units {{\n        Coordinates "mm"\n    }}\n    BoundingBox {box},\n',
        f'    CoordType "uniform"\n}}\n\nLattice {{ {kinds[voxels.dtype.str[1:]]} Data }} @1',
        f"({packing},{len(content)})" if packing else "",
        "\n\n# Data section follows\n@1\n",
        content,
        "\n",
    )


def esrf(folder, voxels, size):
    save(folder / "scan.vol", voxels.tobytes())
    z, y, x = voxels.shape
    return save(
        folder / "scan.vol.info",
        f"! PyHST_SLAVE VOLUME INFO FILE\nNUM_X =  {x}\nNUM_Y =  {y}\nNUM_Z =  {z}\n",
        f"voxelSize = {size[2]}\nBYTEORDER = {'HIGH' if is_big(voxels) else 'LOW'}BYTEFIRST\n",
        "" if voxels.dtype.kind == "f" else f"DATA_TYPE = {voxels.dtype.name}\n",
    )


def dicom_file(path, pixels, bits=None, syntax=None, encode=None, **tags):
    """Write a slice or several. `syntax` is a compression, for which `encode` packs a slice."""
    file = pydicom.Dataset()
    file.set_pixel_data(little(pixels), "MONOCHROME2", bits or 8 * pixels.itemsize)
    file.update({"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": "1.2.3", **tags})
    if encode:
        frames = [bytes(encode(frame)) for frame in pixels.reshape(-1, *pixels.shape[-2:])]
        file.PixelData = pydicom.encaps.encapsulate(frames, has_bot=len(frames) == 1)
        file["PixelData"].is_undefined_length = True
    if syntax == pydicom.uid.RLELossless:
        file.compress(syntax)
    elif syntax:
        file.file_meta.TransferSyntaxUID = syntax
    file.save_as(path, enforce_file_format=True)
    return path


def dicom(folder, voxels, size, name="IM{}", each=lambda z: {}, **tags):
    """Neither the names nor the instance numbers are in the order of the positions."""
    for z, plane in enumerate(voxels):
        number = (len(voxels) - z) % len(voxels)
        usual = {
            "InstanceNumber": number,
            "ImagePositionPatient": [-3, 4, round(z * size[0] / 1000 - 0.02, 8)],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [round(edge / 1000, 8) for edge in size[1:]],
            "SliceThickness": 7,
        }
        dicom_file(folder / name.format(number), plane, **(usual | tags | each(z)))
    return folder


def enhanced_dicom(folder, voxels, size):
    """One file, with the last slice first."""

    def item(**tags):
        dataset = pydicom.Dataset()
        dataset.update(tags)
        return [dataset]

    places = [[0, 0, round(z * size[0] / 1000, 8)] for z in range(len(voxels))][::-1]
    measures = item(PixelSpacing=[round(edge / 1000, 8) for edge in size[1:]])
    return dicom_file(
        folder / "scan.dcm",
        voxels[::-1],
        SharedFunctionalGroupsSequence=item(PixelMeasuresSequence=measures),
        PerFrameFunctionalGroupsSequence=[
            item(PlanePositionSequence=item(ImagePositionPatient=place))[0] for place in places
        ],
    )
