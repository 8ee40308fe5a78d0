"""Keeping blocks that were slow to read or to compute."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np


class BlockCache:
    """Keeps the most recently used blocks, up to a number of bytes."""

    def __init__(self, limit: int = 2**29) -> None:
        self._limit = limit
        self._blocks: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key]
        block = make()
        with self._lock:
            self.nbytes += 0 if key in self._blocks else block.nbytes
            self._blocks[key] = block
            while self.nbytes > self._limit:
                self.nbytes -= self._blocks.popitem(last=False)[1].nbytes
        return block

    def clear(self) -> None:
        with self._lock:
            self._blocks.clear()
            self.nbytes = 0
