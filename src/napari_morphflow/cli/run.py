"""Measure a pair or a series of scans, find the cracks, and save the run."""

import argparse
import re
from pathlib import Path
from typing import Any

from napari_morphflow.cli import values
from napari_morphflow.cli.console import print_findings, progress
from napari_morphflow.cli.loads import add_load_options, chosen_loads
from napari_morphflow.cli.settings import (
    add_parameter_options,
    add_sensitivity_option,
    chosen_parameters,
)
from napari_morphflow.core.monitor import phase, watched_by
from napari_morphflow.io.read import read_volume
from napari_morphflow.io.scan_series import UNDER_LOAD, ScanSeries, distinct_names, read_series
from napari_morphflow.io.stage_order import loading_order
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.engine.resources import Resources
from napari_morphflow.pipeline.given_mask import with_labels
from napari_morphflow.pipeline.regions import Region
from napari_morphflow.pipeline.rejections import search_again
from napari_morphflow.pipeline.saved.run import open_run, save
from napari_morphflow.pipeline.series import Series

_PREVIEW_LEVEL = 6


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (FOLDER | REFERENCE DEFORMED...) -o OUT.zarr [options]"
    add = parser.add_argument
    add(
        "scans",
        nargs="+",
        metavar="SCAN",
        help="The reference, then each stage: files, headers or folders of slices, or one 4D "
        'file. The folder of a whole test, or a quoted pattern such as "stage*.tif", is taken in '
        "the order of loading.",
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
    add(
        "--mask-label",
        nargs="+",
        type=int,
        metavar="N",
        help="The mask's values that are the specimen, if its background is not 0.",
    )
    for option, effect in (("--region", "Measure only"), ("--exclude", "Leave out")):
        add(
            option,
            action="append",
            default=[],
            type=_ranges,
            metavar="Z,Y,X",
            help=f"{effect} this box of voxels, such as 100:300,:,50:250. It may be repeated.",
        )
    add("--labels", nargs="+", metavar="TEXT", help="A name for each deformed scan.")
    add(
        "--refine",
        action="store_true",
        help="Make a preview (at 1/4, unless --end-level is above 0), then go to full resolution "
        "around its cracks only.",
    )
    add_sensitivity_option(parser, "Default: 1.")

    add_load_options(parser)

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
    add("--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers share the work.")
    add_parameter_options(parser)


def execute(options: argparse.Namespace) -> None:
    parameters = chosen_parameters(options)
    if options.refine and parameters.end_level == 0:
        parameters = parameters.replace(end_level=_PREVIEW_LEVEL)
    resources = Resources(options.memory_limit, options.scheduler)
    test = _read_scans(options)
    scans, shape = test.scans, test.scans[0].data.shape
    is_4d = len(scans) == 1 and len(shape) == 4
    names = [f"Stage {number}" for number in range(1, shape[0])] if is_4d else test.labels
    is_folder = len(options.scans) == 1 and Path(options.scans[0]).is_dir() and not is_4d
    loads, notes = chosen_loads(options, test, names)
    series = Series(
        scans[0] if is_4d else scans,
        parameters,
        _read_mask(options.mask, options.mask_label, scans[0]),
        labels=options.labels or (names if is_folder else None),
        loads=loads or None,
        regions=[
            *(_box(ranges, shape[-3:], exclude=False) for ranges in options.region),
            *(_box(ranges, shape[-3:], exclude=True) for ranges in options.exclude),
        ],
        refine=options.refine,
    )
    _print_scans(series, notes)
    try:
        with progress(options.quiet) as monitor, watched_by(monitor):
            with phase(0, 0.9):
                results = series.run(resources, options.output, options.overwrite, monitor)
            cracks = saved = open_run(options.output, scans=series.scans).cracks
            note = ""
            if not cracks or options.sensitivity not in (None, cracks[0].sensitivity):
                with phase(0.9, 1):
                    cracks, note = search_again(
                        results, saved or [], options.sensitivity or 1.0, options.scheduler
                    )
        print_findings(results, cracks)
        for sentence in filter(None, (*series.notes, note)):
            print(f"Note: {sentence}")
        is_changed = saved is None or bool(series.notes)
        if is_changed and cracks is not saved:
            save(results, options.output, cracks=cracks, overwrite=True)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command goes on from what is finished.") from None
    except (ValueError, OSError) as error:
        if count := len(getattr(error, "finished", ())):
            print(f"Finished stages ({count}) are kept in {options.output}; see export --partial.")
            print(
                "The same command goes on from them, also once a bad scan is replaced or removed."
            )
        raise
    if is_changed:
        print(f"Saved to {options.output}")
    else:
        print(f"{options.output} already held this run, and is unchanged.")


def _read_scans(options: argparse.Namespace) -> ScanSeries:
    """Open each argument as a series: the shells of Windows leave patterns to the program."""
    keys = ("voxel_size", "dataset", "shape", "dtype", "header_bytes")
    parts = [read_series(path, **{k: getattr(options, k) for k in keys}) for path in options.scans]
    if len(parts) == 1:
        return parts[0]
    scans = [scan for part in parts for scan in part.scans]
    names = distinct_names([Path(scan.source or scan.name) for scan in scans])
    order = loading_order(names)
    notes = [note for part in parts for note in part.notes if not note.startswith(UNDER_LOAD)]
    if not order.doubt and order.indices != sorted(order.indices):
        notes.append(
            "the scans are taken as given, and not in the order of their numbers or loads. "
            "For that order, give their folder, or put a pattern in quotes."
        )
    return ScanSeries(scans=scans, labels=names[1:], loads=order.loads[1:], notes=notes)


def _ranges(text: str) -> list[tuple[str, str]]:
    ranges = [re.fullmatch(r"\s*(\d{0,6}):(\d{0,6})\s*", part) for part in text.split(",")]
    if len(ranges) != 3 or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a box like 100:300,:,50:250")
    return [(each[1], each[2]) for each in ranges if each]


def _box(ranges: list[tuple[str, str]], shape: tuple[int, ...], exclude: bool) -> Region:
    start = [int(first or 0) for first, _ in ranges]
    stop = [int(last or size) for (_, last), size in zip(ranges, shape, strict=True)]
    return Region.box(start, stop, exclude=exclude, name="a box")


def _read_mask(path: str | None, labels: list[float] | None, reference: Volume) -> Volume | None:
    if not path:
        if labels:
            raise ValueError("--mask-label needs a label image. Give it with --mask.")
        return None
    is_bare = Path(path).suffix.lower() in (".raw", ".vol") and "shape" in reference.options
    raw: dict[str, Any] = {"shape": reference.data.shape[-3:], "dtype": "uint8"} if is_bare else {}
    mask = read_volume(path, **raw)
    return with_labels(mask, labels) if labels else mask


def _print_scans(series: Series, notes: list[str]) -> None:
    for role, scan in zip(("Reference", *series.labels), series.scans, strict=True):
        shape = " x ".join(map(str, scan.data.shape))
        edges = " x ".join(f"{edge:g}" for edge in scan.voxel_size or ())
        print(f"{role}: {scan.name}, {shape} voxels{f' of {edges} µm' if edges else ''}")
    volumes = filter(None, (*series.scans, series.mask))
    for note in dict.fromkeys([*notes, *(note for each in volumes for note in each.notes)]):
        print(f"Note: {note}")
    if series.scans[0].voxel_size is None:
        print("Note: lengths are in voxels. Give --voxel-size for µm.")
