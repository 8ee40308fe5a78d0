"""Cutting the solver's iterations into tasks that stay in the cache and seldom wait for each other.

In an iteration, a node looks at most `reach` places ahead and behind along the flat rows. So in the
plane of place i and iteration t, a diamond needs only the two diamonds below it (Bandishti,
Pananilath and Bondhugula, "Tiling stencil computations to maximize parallelism", 2012). Every node
sees the same values as in plain iterations, so the result does not depend on the diamonds' size.
"""

import math
from collections.abc import Iterator

from napari_morphflow.core.lanes import WIDTH
from napari_morphflow.core.parallel import free_threads

_CACHE = 4e6  # bytes that a thread can count on
_LEAST_WORK = 2**22  # bytes times iterations; below this, a thread costs more than it gains
_MOST_WORK = 2**30  # likewise, so that a cancel takes hold soon


def diamonds(
    count: int, reach: int, iterations: int, node_bytes: int
) -> Iterator[list[tuple[int, int, int]]]:
    """Yield rows of diamonds. Those of one row can be worked on side by side.

    A diamond (ahead, behind, width) holds the places with 0 ≤ i + t · reach - ahead < width and
    0 ≤ i - t · reach - behind < width.
    """
    layer = reach * node_bytes
    # A diamond is swept by a front with one layer for each iteration under way. Its work is twice
    # that depth squared, in layers.
    depth = max(min(_CACHE / layer, math.sqrt(_MOST_WORK / (2 * layer))), 2)
    least = 2 * reach * max(math.sqrt(_LEAST_WORK / (2 * layer)), 1)
    threads = max(min(free_threads(), int(count / least)), 1)
    number = threads * math.ceil(count / (2 * reach * depth * threads))
    width = max(WIDTH * -(-count // (WIDTH * number)), 2 * reach)
    for row in range(2 * iterations * reach // width + 2):
        first = (row - 1) // 2
        # The parts at the two ends are the smallest, so they go last.
        order = [*range(first + 1, first + number + 1), first]
        yield [(k * width, (k - row) * width, width) for k in order]
