"""From scans to results: one pair, or the stages of a test."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from napari_morphflow.core.blocks import Array
from napari_morphflow.core.monitor import Monitor, phase, report, watched_by
from napari_morphflow.io.store.folder import PathLike
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.compose import compose
from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.engine.resources import Resources, check_memory
from napari_morphflow.pipeline.engine.stage import solve_stage
from napari_morphflow.pipeline.maps import carry_to_deformed
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.refine_series import boxes_around, refine_stages
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.growing import GrowingRun, StageTarget
from napari_morphflow.pipeline.scans import as_volume
from napari_morphflow.pipeline.series_inputs import (
    check_contents,
    checked_load,
    checked_scans,
    per_stage,
)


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
        Non-zero where the reference is to be measured. Without one, air is left out.
    output : path, optional
        A folder such as "run.zarr" to write the result to as it is computed. Scans larger than
        memory need one. The same call again goes on where an interrupted one stopped.
    overwrite : bool, optional
        Replace a run of other scans or parameters at `output`.
    memory_limit : int or str, optional
        In bytes, or as text such as "4GB". Unless given, it is the free memory.
    scheduler : str, optional
        The address of a Dask scheduler whose workers solve the tiles.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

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
    )[0]


def estimate_series(
    scans: Iterable[Array | Volume] | Array | Volume,
    parameters: Parameters | None = None,
    mask: Array | Volume | None = None,
    *,
    labels: Iterable[str] | None = None,
    loads: Iterable[float | None] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    monitor: Monitor | None = None,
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
    loads : sequence of float, optional
        The load of each stage after the reference, or None where it is not known.
    output, overwrite, memory_limit, scheduler, monitor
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
        series = Series(scans, parameters, mask, labels=labels, loads=loads)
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
        loads: Iterable[float | None] | None = None,
        refine: bool = False,
    ) -> None:
        self.parameters = Parameters() if parameters is None else parameters
        if not isinstance(self.parameters, Parameters):
            raise ValueError(
                f"The parameters are a {type(parameters).__name__}. Give Parameters(...), and "
                "pass a mask as mask=."
            )
        self.scans = checked_scans(scans)
        self.mask = None if mask is None else as_volume(mask, "mask")
        stages = len(self.scans) - 1
        numbered = [f"Stage {number}" for number in range(1, stages + 1)]
        self.labels = [
            number if label in (None, "") else str(label)
            for label, number in zip(per_stage(labels, stages, "labels"), numbered, strict=True)
        ]
        self.loads = [checked_load(load) for load in per_stage(loads, stages, "loads")]
        self.refine = refine

    def run(
        self,
        resources: Resources,
        output: PathLike | None,
        overwrite: bool,
        monitor: Monitor | None,
    ) -> list[Result]:
        finished: list[Result] = []
        with _keeping(finished), watched_by(monitor), ExitStack() as stack:
            shape, stages = self.scans[0].data.shape, len(self.labels)
            check_memory(shape, self.parameters, stages, resources, output is not None)
            check_contents(self.scans, self.mask)
            run = None
            if output is not None:
                run = GrowingRun(
                    output,
                    self.scans,
                    self.parameters,
                    self.mask,
                    overwrite=overwrite,
                    refine="cracks" if self.refine else None,
                )
                stack.enter_context(run)
                run.rename(self.labels, self.loads)
            if self.refine and run is not None:
                self._preview_and_refine(finished, resources, run)
            else:
                for stage in range(stages):
                    self._add_stage(stage, finished, resources, run, monitor)
            report(1.0)
            if run is not None:
                run.complete()
        return finished

    def _preview_and_refine(
        self, finished: list[Result], resources: Resources, run: GrowingRun
    ) -> None:
        """Keep the previews inside the run until it is whole, so that both steps can resume."""
        finished += run.finished
        if len(finished) == len(self.labels):
            return
        plain, failure = copy.copy(self), None
        plain.refine = False
        try:
            with phase(0, 0.4):
                previews = plain.run(resources, run.preview_folder(), False, None)
        except ValueError as error:  # The stages before the bad one are still worth having.
            previews, failure = getattr(error, "finished", []), error
        try:
            with phase(0.4, 0.45):
                boxes = boxes_around(track_cracks(previews))
            with phase(0.45, 1):
                refine_stages(previews, boxes, resources, run)
        finally:
            finished[:] = run.finished
        if failure is not None:
            raise failure

    def _add_stage(
        self,
        stage: int,
        finished: list[Result],
        resources: Resources,
        run: GrowingRun | None,
        monitor: Monitor | None,
    ) -> None:
        def named(result: Result) -> Result:
            coarser = tuple(map(named, result.coarser))
            return replace(
                result, label=self.labels[stage], load=self.loads[stage], coarser=coarser
            )

        def announce(result: Result) -> None:
            if monitor is not None and monitor.on_result is not None:
                monitor.on_result(stage, named(result))

        stages = len(self.labels)
        title = self.labels[stage] if stages > 1 else ""
        if run is not None and stage < len(run.finished):
            result = run.finished[stage]
        else:
            before = finished[-1] if finished else None
            with phase(stage / stages, (stage + 1) / stages, title):
                try:
                    with phase(0, 0.93 if run else 1):
                        target = run.target() if run else None
                        result = named(self._measure(stage, before, resources, target, announce))
                except ValueError as error:
                    if not title:
                        raise
                    raise ValueError(f"{title}: {error}") from error
                if run is not None:
                    with phase(0.93, 1, "Saving"):
                        result = run.add(result)
        finished.append(result)
        announce(result)

    def _measure(
        self,
        stage: int,
        before: Result | None,
        resources: Resources,
        target: StageTarget | None,
        announce: Callable[[Result], None],
    ) -> Result:
        reference, deformed = self.scans[0], self.scans[stage + 1]
        if before is None or not self.parameters.chain:
            return solve_stage(
                reference,
                deformed,
                self.parameters,
                self.mask,
                start=before,
                resources=resources,
                target=target,
                on_result=announce,
            )
        step = solve_stage(
            self.scans[stage],
            deformed,
            self.parameters,
            self.mask and Volume(carry_to_deformed(self.mask.data, before)),
            resources=resources,
            target=target and target.aside("increment"),
        )
        return compose(before, step)
