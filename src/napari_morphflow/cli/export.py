"""Write maps, tables, meshes or a report from a saved run."""

import argparse
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from napari_morphflow.cli import values
from napari_morphflow.cli.console import print_findings, progress
from napari_morphflow.cli.settings import add_sensitivity_option
from napari_morphflow.core.monitor import watched_by
from napari_morphflow.io.atomic import checked_suffix
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.curves import GAUGE_QUANTITIES, gauge_curve, strain_curve
from napari_morphflow.pipeline.exports import volumes as exports
from napari_morphflow.pipeline.exports.crack_growth import QUANTITIES, export_crack_plot, loads_of
from napari_morphflow.pipeline.exports.crack_table import export_crack_table
from napari_morphflow.pipeline.exports.curves import export_curves
from napari_morphflow.pipeline.exports.load_log import export_load_log
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS
from napari_morphflow.pipeline.rejections import search_again
from napari_morphflow.pipeline.saved.drawn import REPORT_FIELDS, for_curves, report_options
from napari_morphflow.pipeline.saved.run import open_run


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN.zarr", help="The saved run.")
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="The ending says what to write. .tif: a map; .vti: displacement and strain; .csv: "
        "the crack table; .vtp, .ply, .stl: crack surfaces; .png, .svg, .pdf: a plot of the "
        "cracks; .gif: the map over the stages; .html: the report. With no file, the findings "
        "are printed.",
    )
    names = [*MAPS, "mask", *exports.CRACK_MAPS]
    add(
        "--map",
        type=values.one_of(names),
        choices=names,
        default=DEFAULT_MAP,
        metavar="NAME",
        help=f"The map for a .tif: {', '.join(names)}. Default: {DEFAULT_MAP}.",
    )
    add(
        "--plot",
        type=values.one_of(list(QUANTITIES)),
        choices=list(QUANTITIES),
        default="largest_opening",
        metavar="NAME",
        help=f"What the plot of the cracks shows: {', '.join(QUANTITIES)}. Default: %(default)s.",
    )
    add(
        "--totals",
        action="store_true",
        help="Give a .csv a row for each stage, with its totals and its histogram of crack widths.",
    )
    add(
        "--regions",
        action="store_true",
        help="Write the refined parts of the last stage, or else the surroundings of its cracks: "
        "as a mask (.tif) or a list of boxes (.csv, .json).",
    )
    add(
        "--figure",
        action="store_true",
        help="Draw the map in a .png, .svg or .pdf; with --map opening, the cracks in 3D.",
    )
    add(
        "--curve",
        type=str.lower,
        metavar="NAME",
        help="Write curves to a .csv, .png, .svg or .pdf: the elongation, opening or sliding of "
        "the saved scanlines' gauges, or a mean strain such as zz.",
    )
    add(
        "--load-log",
        nargs="?",
        const="",
        metavar="COLUMN",
        help="Write the testing machine's curve, with the scans marked, to a .csv, .png, .svg or "
        ".pdf: against the time, or against this column.",
    )
    add("--area", type=values.number, metavar="MM2", help="The cross-section, for stress.")
    for name in REPORT_FIELDS:
        add(f"--{name}", metavar="TEXT", help="For the report. Default: as saved.")
    add("--stage", type=int, metavar="N", help="Only this stage, counted from 1.")
    add(
        "--gauge", type=values.length, metavar="LENGTH", help="For strain, in µm or else in voxels."
    )
    add("--remove-rigid", action="store_true", help="Take out the shift and rotation.")
    add_sensitivity_option(parser, "Default: the saved cracks.")
    add("--scans", metavar="FOLDER", help="Where the scans are, if they have moved.")
    add("--partial", action="store_true", help="Use what is whole of an unfinished or damaged run.")
    add("--overwrite", action="store_true", help="Replace files that exist.")


def execute(options: argparse.Namespace) -> None:
    is_log = options.load_log is not None
    if sum(map(bool, (options.regions, options.figure, options.curve, options.totals, is_log))) > 1:
        raise ValueError("Give only one of --regions, --figure, --curve, --load-log and --totals.")
    writers = _WRITERS
    if options.regions:
        writers = dict.fromkeys((".tif", ".tiff", ".csv", ".json"), _Run.regions)
    elif options.figure:
        writers = dict.fromkeys((*_PICTURES, ".gif"), _Run.figure)
    elif options.curve:
        writers = dict.fromkeys((".csv", *_PICTURES), _Run.curves)
    elif is_log:
        writers = dict.fromkeys((".csv", *_PICTURES), _Run.load_log)
    elif options.totals:
        writers = {".csv": _Run.table}
    endings = tuple(writers)
    files = [(Path(file), checked_suffix(file, endings)) for file in options.files]
    run = _Run(options)
    if not files:
        with progress(options.quiet) as monitor, watched_by(monitor):
            cracks = run.cracks
        print_findings(run.stages, cracks)
    for path, ending in files:
        with progress(options.quiet) as monitor, watched_by(monitor):
            written = writers[ending](run, path)
        for file in written or [path]:
            print(f"Wrote {file}")


class _Run:
    """The chosen stages of a saved run. Each method writes one kind of file."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._saved = open_run(options.run, scans=options.scans, partial=options.partial)
        for sentence in self._saved.damage:
            print(f"Note: {sentence}")
        count, stage = len(self._saved.stages), options.stage
        if stage is not None and not 1 <= stage <= count:
            raise ValueError(f"There is no stage {stage}. The run has the stages 1 to {count}.")
        self._chosen = slice(None) if stage is None else slice(stage - 1, stage)
        self.stages = self._saved.stages[self._chosen]
        if isinstance(options.gauge, values.Micrometres) and self.stages[0].voxel_size is None:
            raise ValueError("The run has no voxel size. Give --gauge in voxels, without a unit.")
        self._overwrite: bool = options.overwrite
        self._strain = {"gauge": options.gauge, "remove_rigid": options.remove_rigid}

    @cached_property
    def cracks(self) -> list[Cracks]:
        found, sensitivity = self._saved.cracks, self._options.sensitivity
        if not found or sensitivity not in (None, found[0].sensitivity):
            # The earlier stages decide a crack's number.
            earlier = self._saved.stages[: self._chosen.stop]
            found, note = search_again(earlier, found or [], sensitivity or 1.0)
            if note:
                print(f"Note: {note}")
        return found[self._chosen]

    def tiff(self, path: Path) -> None:
        name = self._options.map
        if name in MAPS and MAPS[name].needs_scans:
            self._note_missing_scans()
        source = self.cracks if name in exports.CRACK_MAPS else self.stages
        exports.export_tiff(source, path, name, overwrite=self._overwrite, **self._strain)

    def image_data(self, path: Path) -> list[Path]:
        return exports.export_vtk(
            self.stages, path, cracks=self.cracks, overwrite=self._overwrite, **self._strain
        )

    def table(self, path: Path) -> None:
        totals = self._options.totals
        export_crack_table(self.cracks, path, totals=totals, overwrite=self._overwrite)

    def mesh(self, path: Path) -> list[Path]:
        return exports.export_mesh(self.cracks, path, overwrite=self._overwrite)

    def plot(self, path: Path) -> None:
        has_loads = loads_of(self.cracks) is not None
        export_crack_plot(
            self.cracks,
            path,
            quantity=self._options.plot,
            against_load=has_loads,
            overwrite=self._overwrite,
        )

    def report(self, path: Path) -> None:
        # Matplotlib is slow to import.
        from napari_morphflow.pipeline.exports.report import export_report

        self._note_missing_scans()
        typed = {name: getattr(self._options, name) for name in (*REPORT_FIELDS, "area")}
        fields = report_options(self._saved.state) | {k: v for k, v in typed.items() if v}
        export_report(
            self.stages,
            path,
            cracks=self.cracks,
            scanlines=self._saved.scanlines,
            overwrite=self._overwrite,
            **fields,
        )

    def figure(self, path: Path) -> None:
        from napari_morphflow.pipeline.exports.pictures import export_figure

        self._note_missing_scans()
        name = self._options.map
        export_figure(self.stages, path, name, cracks=self.cracks, overwrite=self._overwrite)

    def curves(self, path: Path) -> None:
        name, lines = self._options.curve, self._saved.scanlines
        if name not in GAUGE_QUANTITIES:
            regions = [None, *for_curves(self._saved.state)]
            curves = [strain_curve(self.stages, name, region) for region in regions]
        elif not (curves := [gauge_curve(self.stages, line, name) for line in lines]):
            raise ValueError("The run has no scanline. Draw one in napari, and save the run.")
        export_curves(curves, path, area=self._options.area, overwrite=self._overwrite)

    def load_log(self, path: Path) -> None:
        against = self._options.load_log or None
        export_load_log(self.stages, path, against=against, overwrite=self._overwrite)

    def regions(self, path: Path) -> None:
        last = self.stages[-1]
        source = self.cracks[-1] if last.refined is None else last
        exports.export_regions(source, path, overwrite=self._overwrite)

    def _note_missing_scans(self) -> None:
        for sentence in self._saved.missing_scans:
            print(f"Note: {sentence} Point to it with --scans.")


_PICTURES = (".png", ".svg", ".pdf")
_WRITERS: dict[str, Callable[[_Run, Path], Sequence[Path] | None]] = {
    **dict.fromkeys((".tif", ".tiff"), _Run.tiff),
    ".vti": _Run.image_data,
    ".csv": _Run.table,
    **dict.fromkeys((".vtp", ".ply", ".stl"), _Run.mesh),
    **dict.fromkeys(_PICTURES, _Run.plot),
    ".gif": _Run.figure,
    **dict.fromkeys((".html", ".htm"), _Run.report),
}
