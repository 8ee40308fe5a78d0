"""Measure a pair or a series of scans, find the cracks, and save the run."""

import argparse
import glob
import re
from pathlib import Path
from typing import Any

from napari_morphflow.cli import values
from napari_morphflow.cli.console import print_findings, progress
from napari_morphflow.cli.settings import (
    add_parameter_options,
    add_sensitivity_option,
    chosen_parameters,
)
from napari_morphflow.core.monitor import phase, watched_by
from napari_morphflow.io.read import read_volume
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.engine.resources import Resources
from napari_morphflow.pipeline.saved.run import open_run, save
from napari_morphflow.pipeline.series import Series

_PREVIEW_LEVEL = 6


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s REFERENCE DEFORMED... -o OUT.zarr [options]"
    add = parser.add_argument
    add(
        "scans",
        nargs="+",
        metavar="SCAN",
        help="The reference, then each stage: files, headers or folders of slices, or one 4D "
        'file. A quoted pattern such as "stage*.tif" is taken in the order of its numbers.',
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT.zarr",
        help="The saved run. After an interruption, the same command goes on where it stopped.",
    )
    add("--overwrite", action="store_true", help="Replace another run at the output.")
    add("--mask", metavar="FILE", help="Non-zero where the reference shows the specimen.")
    add("--labels", nargs="+", metavar="TEXT", help="A name for each deformed scan.")
    add(
        "--loads", nargs="+", type=values.number, metavar="N", help="A load for each deformed scan."
    )
    add(
        "--refine",
        action="store_true",
        help="Make a preview (at 1/4, unless --end-level is above 0), then go to full resolution "
        "around its cracks only.",
    )
    add_sensitivity_option(parser, "Default: 1.")

    add = parser.add_argument_group("reading the scans").add_argument
    add(
        "--voxel-size",
        type=values.voxel_size,
        metavar="UM",
        help="One number, or Z,Y,X, in µm unless a unit follows. It replaces the files' own.",
    )
    add("--dataset", metavar="NAME", help="Which volume of an HDF5 file, a store or a folder.")
    add("--shape", type=values.shape, metavar="Z,Y,X", help="The shape of raw files.")
    add("--dtype", metavar="TYPE", help='Their type, such as uint16, or ">u2" for big-endian.')
    add("--header-bytes", type=int, metavar="N", help="How many bytes come before their voxels.")

    add = parser.add_argument_group("large scans").add_argument
    add(
        "--memory-limit",
        type=values.memory_size,
        metavar="SIZE",
        help="Such as 4GB. Default: the free memory.",
    )
    add("--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers solve the tiles.")
    add_parameter_options(parser)


def execute(options: argparse.Namespace) -> None:
    parameters = chosen_parameters(options)
    if options.refine and parameters.end_level == 0:
        parameters = parameters.replace(end_level=_PREVIEW_LEVEL)
    resources = Resources(options.memory_limit, options.scheduler)
    scans = [_read_scan(path, options) for pattern in options.scans for path in _expand(pattern)]
    series = Series(
        scans[0] if len(scans) == 1 and len(scans[0].data.shape) == 4 else scans,
        parameters,
        _read_mask(options.mask, scans[0]) if options.mask else None,
        labels=options.labels,
        loads=options.loads,
        refine=options.refine,
    )
    _print_scans(series)
    if options.scans == sorted(options.scans) != sorted(options.scans, key=_by_numbers):
        print("Note: the scans are not in the order of their numbers. Put a pattern in quotes.")
    try:
        with progress(options.quiet) as monitor, watched_by(monitor):
            with phase(0, 0.9):
                results = series.run(resources, options.output, options.overwrite, monitor)
            cracks = saved = open_run(options.output, scans=series.scans).cracks
            if not cracks or options.sensitivity not in (None, cracks[0].sensitivity):
                with phase(0.9, 1):
                    cracks = track_cracks(results, sensitivity=options.sensitivity or 1.0)
        print_findings(results, cracks)
        if saved is None:
            save(results, options.output, cracks=cracks, overwrite=True)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command goes on from what is finished.") from None
    except (ValueError, OSError) as error:
        if count := len(getattr(error, "finished", ())):
            print(f"Finished stages ({count}) are kept in {options.output}; see export --partial.")
        raise
    if saved is None:
        print(f"Saved to {options.output}")
    else:
        print(f"{options.output} already held this run, and is unchanged.")


def _expand(pattern: str) -> list[str]:
    """Expand a pattern, which the shells of Windows leave to the program."""
    matches = [] if Path(pattern).exists() else glob.glob(pattern)
    return sorted(matches, key=_by_numbers) or [pattern]


def _by_numbers(name: str) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name)


def _read_scan(path: str, options: argparse.Namespace) -> Volume:
    names = ("voxel_size", "dataset", "shape", "dtype", "header_bytes")
    return read_volume(path, **{name: getattr(options, name) for name in names})


def _read_mask(path: str, reference: Volume) -> Volume:
    is_bare = Path(path).suffix.lower() in (".raw", ".vol") and "shape" in reference.options
    raw: dict[str, Any] = {"shape": reference.data.shape[-3:], "dtype": "uint8"} if is_bare else {}
    return read_volume(path, **raw)


def _print_scans(series: Series) -> None:
    for role, scan in zip(("Reference", *series.labels), series.scans, strict=True):
        shape = " x ".join(map(str, scan.data.shape))
        edges = " x ".join(f"{edge:g}" for edge in scan.voxel_size or ())
        print(f"{role}: {scan.name}, {shape} voxels{f' of {edges} µm' if edges else ''}")
    for note in dict.fromkeys(note for scan in series.scans for note in scan.notes):
        print(f"Note: {note}")
    if series.scans[0].voxel_size is None:
        print("Note: lengths are in voxels. Give --voxel-size for µm.")
