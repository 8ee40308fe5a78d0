"""How much memory a run takes, and how it is cut up to fit."""

import math
from dataclasses import dataclass

from dask.utils import parse_bytes

from napari_morphflow.core.blocks import Shape, grid_shape
from napari_morphflow.core.memory import available_memory
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, HALOS
from napari_morphflow.io.store.arrays import CHUNK
from napari_morphflow.pipeline.levels import check_size, level_of, levels_to_solve, step_of
from napari_morphflow.pipeline.parameters import Parameters

# Peak bytes for each sample of a grid; benchmarks/large.py prints the plan beside the truth.
_RESULT = 13
_LEVEL_SOLVER = 260
_FINISHING = {8: 1700, 4: 400, 2: 220}  # the first includes the small copies of the scans
_OUTLINE = 45  # finding the specimen
_GRID = 100  # a solved grid without its solver
_BESIDE_GRID = 150  # the specimen and the greys, and the field from which the tiles set out
_DIAGNOSIS = 60  # its maps, as they are put together
_WINDOW = 8  # the parts of both scans that a tile reads
_THREAD = 20e6  # the blocks that one thread works on
_USABLE = 0.85  # the rest is for Python itself and for the allocator's waste
LARGEST_UNTILED = 2**25  # voxels; beyond it, tiles are as fast, and a saved run can resume
LARGEST_OUTLINE = 2**24  # samples on which a forced plan still outlines the specimen finely
_TILES = (192, 128, 64)
_REVIEW = 130  # for each voxel of a block that is reviewed, and of its halo
_REVIEWED_BLOCKS = (128, 96, 64, 48, 32)


@dataclass(frozen=True)
class Resources:
    """What a run may use: memory, in bytes or as text such as "4GB", and a Dask scheduler."""

    memory_limit: int | str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        self._limit()

    def budget(self) -> float:
        return float(_USABLE * min(self._limit(), available_memory()))

    def _limit(self) -> float:
        if self.memory_limit is None:
            return math.inf
        try:
            limit = parse_bytes(self.memory_limit)
        except (ValueError, TypeError, AttributeError, OverflowError):
            limit = 0
        if limit <= 0:
            raise ValueError(
                f'The memory limit is {self.memory_limit!r}. Give bytes, or text such as "4GB".'
            )
        return float(limit)


@dataclass(frozen=True)
class Plan:
    """How a stage is cut up.

    Attributes
    ----------
    first_cell
        The cell that is solved on small copies of the whole scans.
    blended
        The largest cell that is solved in tiles which fade into each other: 8, 4, or 0 for none.
    tile
        The edge of the tiles, or 0 for none. Cells of 2 and single voxels are solved in them.
    workers
        How many tiles this machine solves at once.
    peak
        The bytes that all this takes.
    """

    first_cell: int
    blended: int
    tile: int
    workers: int
    peak: float

    @property
    def is_forced(self) -> bool:
        """Whether only a lack of memory would choose this plan, which is less accurate."""
        return self.first_cell > COARSEST_CELL


def tile_bytes(edge: int, halo: int, step: int, shape: Shape) -> float:
    """Return the memory that solving one tile takes."""

    def voxels(margin: int) -> int:
        return math.prod(min(edge + 2 * margin, size) for size in shape)

    cell = min(max(step, 2), COARSEST_CELL)
    solver = voxels(min(halo, HALOS[cell])) * _FINISHING[cell] / cell**3
    return voxels(halo + 16) * _WINDOW + solver + voxels(0) * _RESULT / step**3 + _THREAD


def reviewed_block(spare: float, shape: Shape) -> int:
    """Return the edge of the blocks that are reviewed, given the bytes that a worker has to spare.

    Few blocks need a review, so a plan holds no memory for it. A smaller one has less evidence.
    """
    for edge in _REVIEWED_BLOCKS:
        if math.prod(min(edge + 2 * HALOS[2], size) for size in shape) * _REVIEW < spare + _THREAD:
            break
    return edge


def _plans(
    shape: Shape, parameters: Parameters, stages: int, to_store: bool, remote: bool
) -> list[Plan]:
    """Return the ways to run a stage, the best first."""
    step, voxels, threads = step_of(parameters.end_level), math.prod(shape), thread_count()

    def samples(step: int) -> int:
        return math.prod(size + 1 for size in grid_shape(shape, step))

    def outset(first: int) -> float:
        lifted = step_of(levels_to_solve(shape, parameters, level_of(first))[-1])
        needs = [samples(first) * _FINISHING[8], samples(lifted) * _LEVEL_SOLVER]
        if first > COARSEST_CELL and math.prod(grid_shape(shape, first // 4)) <= LARGEST_OUTLINE:
            needs.append(samples(first // 4) * _OUTLINE)
        return max(needs) + threads * _THREAD * (first / COARSEST_CELL) ** 2

    def at_once(cell: int) -> float:
        return max(samples(cell) * _FINISHING[cell] + threads * _THREAD, outset(COARSEST_CELL))

    result = samples(step) * _RESULT * 8 / 7  # with the coarser results
    kept = 0 if to_store else (stages - 1) * result
    if not parameters.finishing:
        survey = 16 * samples(min(max(step // 2, 2), 8))
        return [Plan(0, 0, 0, 1, kept + samples(step) * _LEVEL_SOLVER + survey + threads * _THREAD)]
    finest = min(max(step, 2), COARSEST_CELL)
    plans = []
    if not remote and (voxels <= LARGEST_UNTILED or (finest > 2 and not to_store)):
        plans.append(Plan(COARSEST_CELL, 0, 0, 1, kept + at_once(finest) + result))
    # A tile writes whole chunks of the saved run, so that no two write the same one.
    edges = [edge for edge in _TILES if not (to_store and step == 2 and edge % (2 * CHUNK))]
    edges = [edge for edge in edges if math.prod(grid_shape(shape, edge)) >= 8] or edges[-1:]
    # Blending takes longer, but it needs less memory and gives the workers more of the work.
    ways = [(8, 0), (8, 4), (8, 8), (16, 8), (32, 8), (64, 8)]
    for first, blended in ways[2 if remote else int(to_store) :]:
        if first > max(min(shape) // 8, COARSEST_CELL):
            continue
        last = max(finest, 4)  # the finest cell of a grid of the whole volume
        held = samples(first) * _BESIDE_GRID + samples(COARSEST_CELL) * _DIAGNOSIS
        if not to_store:
            held += samples(last) * (_GRID if last <= blended else _FINISHING[4]) + round(result)
        whole = outset(first) if blended else at_once(last)
        for workers in sorted({threads, max(threads // 2, 1), 1}, reverse=True):
            for edge in edges:
                needs = [tile_bytes(edge, HALOS[2], step, shape) if finest == 2 else _THREAD]
                needs += [
                    tile_bytes(edge, HALOS[cell], cell, shape)
                    for cell in HALOS
                    if last <= cell <= blended
                ]
                peak = kept + max(whole, held + (0 if remote else workers * max(needs)))
                plans.append(Plan(first, blended, edge, workers, peak))
    return plans


def plan_for(
    shape: Shape, parameters: Parameters, resources: Resources, to_store: bool, stages: int = 1
) -> Plan:
    """Return the best plan that fits, or else the one that takes least."""
    plans = _plans(shape, parameters, stages, to_store, resources.scheduler is not None)
    budget = resources.budget()
    return next((p for p in plans if p.peak <= budget), min(plans, key=lambda p: p.peak))


def memory_needed(
    shape: Shape,
    parameters: Parameters,
    stages: int = 1,
    *,
    to_store: bool = False,
    memory_limit: int | str | None = None,
) -> int:
    """Return the bytes that a run takes, beyond those of scans that are in memory already."""
    return int(plan_for(shape, parameters, Resources(memory_limit), to_store, stages).peak)


def needs_store(
    shape: Shape, parameters: Parameters, stages: int = 1, memory_limit: int | str | None = None
) -> bool:
    """Return whether the run fits only if it is written to disk as it goes."""
    resources = Resources(memory_limit)
    held, stored = (plan_for(shape, parameters, resources, on, stages) for on in (False, True))
    return stored.peak <= resources.budget() < held.peak


def check_memory(
    shape: Shape, parameters: Parameters, stages: int, resources: Resources, to_store: bool
) -> None:
    """Refuse, before it starts, a run that cannot work."""
    check_size(tuple(shape), parameters)
    peak = plan_for(shape, parameters, resources, to_store, stages).peak
    if peak <= resources.budget():
        return
    remedy = "Choose a coarser resolution, crop the scans, or allow more memory."
    if not to_store and needs_store(shape, parameters, stages, resources.memory_limit):
        remedy = "Give an output path, so that it is written to disk as it goes."
    elif not parameters.finishing:
        remedy += " Only runs with finishing can be solved in tiles."
    raise too_little_memory(peak, resources, remedy)


def too_little_memory(needed: float, resources: Resources, remedy: str) -> ValueError:
    def size(count: float) -> str:
        count /= _USABLE
        return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"

    return ValueError(
        f"The run needs about {size(needed)} of memory, but only {size(resources.budget())} can "
        f"be used. {remedy}"
    )
