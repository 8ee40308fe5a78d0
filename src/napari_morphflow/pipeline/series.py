"""From scans to results: one pair, or the stages of a test."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.monitor import Monitor, phase, report, watched_by
from napari_morphflow.io.store.folder import PathLike
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.engine.resources import Resources, check_memory
from napari_morphflow.pipeline.given_mask import fitted_mask
from napari_morphflow.pipeline.masks import masks_of_run
from napari_morphflow.pipeline.measuring import Measuring
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.refine_series import boxes_around, refine_stages
from napari_morphflow.pipeline.regions import Region, as_regions
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.growing import GrowingRun
from napari_morphflow.pipeline.scans import as_volume
from napari_morphflow.pipeline.series_inputs import (
    check_contents,
    checked_loads,
    checked_scans,
    log_with,
    per_stage,
    repeat_warnings,
)
from napari_morphflow.pipeline.stage_names import named


def estimate(
    reference: Array | Volume,
    deformed: Array | Volume,
    parameters: Parameters | None = None,
    mask: Array | Volume | None = None,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    monitor: Monitor | None = None,
    regions: Iterable[Region | Box] | None = None,
) -> Result:
    """Measure the displacement from one scan to another.

    The method is MorphFlow [1]_, followed by a finishing phase at the resolution of the result.

    Parameters
    ----------
    reference : (z, y, x) array or Volume
        The scan before the load.
    deformed : (z, y, x) array or Volume
        The scan under load. Its shape may differ.
    parameters : Parameters, optional
        The settings. The defaults adapt to the scans.
    mask : (z, y, x) array or Volume, optional
        Non-zero where the reference is to be measured. Without one, air is left out. A mask that
        is painted on a few slices extends between them.
    output : path, optional
        A folder such as "run.zarr" to write the result to as it is computed. Scans larger than
        memory need one. The same call again goes on where an interrupted one stopped, and
        mends a damaged one.
    overwrite : bool, optional
        Replace a run of other scans or parameters at `output`. If only later scans differ, the
        stages before them are kept.
    memory_limit : int or str, optional
        In bytes, or as text such as "4GB". Unless given, it is the free memory.
    scheduler : str, optional
        The address of a Dask scheduler whose workers solve the tiles.
    monitor : Monitor, optional
        Follows the progress, and can cancel.
    regions : iterable of Region or Box, optional
        Measure only the part of the specimen, or of `mask`, that lies in these regions and in
        none with `exclude`. A small part takes only its own time and memory.

    Returns
    -------
    Result
        The field u, in voxels, for which reference(x) = deformed(x + u(x)), and its maps.

    Raises
    ------
    ValueError
        The inputs are unusable, or the scans do not match.
    OSError
        A file cannot be read or written.
    Cancelled
        The monitor was cancelled.

    References
    ----------
    .. [1] T. Nogatz, C. Redenbach and K. Schladitz, "MorphFlow: Estimating Motion in In Situ
       Tests of Concrete", arXiv:2310.11109.

    Examples
    --------
    >>> scan = mf.sample_series(48).scans[0].data
    >>> result = mf.estimate(scan[2:], scan[:-2], mf.Parameters(end_level=3))
    >>> round(float(np.nanmedian(np.asarray(result.motion("z")))), 1)
    2.0
    """
    return estimate_series(
        [reference, deformed],
        parameters,
        mask,
        output=output,
        overwrite=overwrite,
        memory_limit=memory_limit,
        scheduler=scheduler,
        monitor=monitor,
        regions=regions,
    )[0]


def estimate_series(
    scans: Iterable[Array | Volume] | Array | Volume,
    parameters: Parameters | None = None,
    mask: Array | Volume | None = None,
    *,
    labels: Iterable[str] | None = None,
    loads: Iterable[float | str | None] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    monitor: Monitor | None = None,
    regions: Iterable[Region | Box] | None = None,
) -> list[Result]:
    """Measure each loading stage from the reference, starting from the stage before.

    Parameters
    ----------
    scans : sequence of (z, y, x) arrays or Volumes, or one (stage, z, y, x) array
        The reference, then the stages in the order of loading.
    parameters, mask
        As in `estimate`.
    labels : sequence of str, optional
        A name for each stage after the reference.
    loads : sequence of float or str, optional
        The load of each stage after the reference: a number, a text with a unit such as "10 kN",
        or None where it is not known. What `read_loads` returns brings its whole log along.
    output, overwrite, memory_limit, scheduler, monitor, regions
        As in `estimate`.

    Returns
    -------
    list of Result
        One for each stage after the reference.

    Raises
    ------
    ValueError, OSError, Cancelled
        As in `estimate`. The exception's `finished` lists the results of the stages before it.

    Examples
    --------
    >>> scans = mf.sample_series(48).scans[:3]
    >>> stages = mf.estimate_series(scans, mf.Parameters(end_level=6), loads=[10, 20])
    >>> [(stage.label, stage.load) for stage in stages]
    [('Stage 1', 10.0), ('Stage 2', 20.0)]
    """
    with _keeping([]):
        series = Series(scans, parameters, mask, labels=labels, loads=loads, regions=regions)
        resources = Resources(memory_limit, scheduler)
    return series.run(resources, output, overwrite, monitor)


@contextmanager
def _keeping(finished: list[Result]) -> Iterator[None]:
    """Attach the finished stages to any exception, so that a script does not lose them."""
    try:
        yield
    except BaseException as error:
        error.finished = finished  # type: ignore[attr-defined]
        if finished:
            error.add_note(f"The results of {len(finished)} stage(s) are in its `finished`.")
        raise


class Series:
    """The checked inputs of a run. With `refine`, the stages are refined around their cracks."""

    def __init__(
        self,
        scans: Any,
        parameters: Parameters | None,
        mask: Any,
        *,
        labels: Iterable[str] | None = None,
        loads: Iterable[float | str | None] | None = None,
        regions: Iterable[Region | Box] | None = None,
        refine: bool = False,
    ) -> None:
        self.parameters = Parameters() if parameters is None else parameters
        if not isinstance(self.parameters, Parameters):
            raise ValueError(
                f"The parameters are a {type(parameters).__name__}. Give Parameters(...), and "
                "pass a mask as mask=."
            )
        self.scans = checked_scans(scans)
        self.mask = None if mask is None else fitted_mask(as_volume(mask, "mask"), self.scans[0])
        stages = len(self.scans) - 1
        numbered = [f"Stage {number}" for number in range(1, stages + 1)]
        self.labels = [
            number if label in (None, "") else str(label)
            for label, number in zip(per_stage(labels, stages, "labels"), numbered, strict=True)
        ]
        self.loads, self.load_unit = checked_loads(per_stage(loads, stages, "loads"))
        self.log, self.log_rows = log_with(loads, stages)
        self.regions = as_regions(regions)
        self.refine = refine
        self.notes: list[str] = []  # what the run has kept, mended or changed at its output

    def run(
        self,
        resources: Resources,
        output: PathLike | None,
        overwrite: bool,
        monitor: Monitor | None,
    ) -> list[Result]:
        finished: list[Result] = []
        with _keeping(finished), watched_by(monitor), ExitStack() as stack:
            measuring = self._prepare(resources, output is not None)
            run = None
            if output is not None:
                run = GrowingRun(
                    output,
                    self.scans,
                    self.parameters,
                    measuring.mask,
                    overwrite=overwrite,
                    refine="cracks" if self.refine else None,
                    window=measuring.window,
                    user_mask=self.mask,
                    scheduler=resources.scheduler,
                )
                self.notes = stack.enter_context(run).notes
                run.rename(self.labels, self.loads, self.load_unit, self.log, self.log_rows)
            if self.refine and run is not None:
                self._preview_and_refine(measuring, finished, run)
            else:
                self._add_stages(measuring, finished, run, monitor)
            report(1.0)
            if run is not None:
                run.complete()
        return finished

    def _prepare(self, resources: Resources, to_store: bool) -> Measuring:
        """Make the mask, and refuse a run that cannot work."""
        with phase(0, 0):
            masks = masks_of_run(self.scans[0], self.mask, self.regions, self.parameters.air_mask)
        measuring = Measuring(self.scans, self.parameters, masks, resources)
        check_memory(measuring.window.shape, self.parameters, len(self.labels), resources, to_store)
        check_contents(self.scans)
        return measuring

    def _preview_and_refine(
        self, measuring: Measuring, finished: list[Result], run: GrowingRun
    ) -> None:
        """Keep the previews inside the run until it is whole, so that both steps can resume."""
        finished += run.finished
        if len(finished) == len(self.labels):
            return
        previews: list[Result] = []
        failure = None
        inputs = (self.scans, self.parameters, measuring.mask)
        window, scheduler = measuring.window, measuring.resources.scheduler
        with GrowingRun(
            run.preview_folder(), *inputs, overwrite=True, window=window, scheduler=scheduler
        ) as kept:
            kept.rename(self.labels, self.loads, self.load_unit, self.log, self.log_rows)
            try:
                with phase(0, 0.4):
                    self._add_stages(measuring, previews, kept, None)
            except ValueError as error:  # The stages before the bad one are still worth having.
                failure = error
        try:
            with phase(0.4, 0.45):
                boxes = boxes_around(track_cracks(previews))
            if len(previews) > len(run.finished):
                run.refine_in(boxes)
            with phase(0.45, 1):
                refine_stages(previews, boxes, measuring.resources, run)
        finally:
            finished[:] = run.finished
        if failure is not None:
            raise failure

    def _add_stages(
        self,
        measuring: Measuring,
        finished: list[Result],
        run: GrowingRun | None,
        monitor: Monitor | None,
    ) -> None:
        repeats = repeat_warnings(self.scans, self.labels, self.parameters.chain)

        def labelled(result: Result) -> Result:
            doubts = self.mask.notes if self.mask else ()
            warnings = tuple(dict.fromkeys(result.warnings + repeats[stage] + doubts))
            return named(
                replace(result, warnings=warnings),
                label=self.labels[stage],
                load=self.loads[stage],
                load_unit=self.load_unit,
                load_log=self.log,
                log_rows=self.log_rows[stage],
                given_mask=measuring.mask,
            )

        def announce(result: Result) -> None:
            if monitor is not None and monitor.on_result is not None:
                monitor.on_result(stage, labelled(result))

        stages = len(self.labels)
        for stage in range(stages):
            title = self.labels[stage] if stages > 1 else ""
            if run is not None and stage < len(run.finished):
                result = run.finished[stage]
            else:
                before = finished[-1] if finished else None
                with phase(stage / stages, (stage + 1) / stages, title):
                    with _naming_errors(title), phase(0, 0.93 if run else 1):
                        target = run.target() if run else None
                        result = labelled(measuring.stage(stage, before, target, announce))
                    if run is not None:
                        with phase(0.93, 1, "Saving"):
                            result = run.add(result)
            finished.append(result)
            announce(result)


@contextmanager
def _naming_errors(stage: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not stage:
            raise
        raise ValueError(f"{stage}: {error}") from error
