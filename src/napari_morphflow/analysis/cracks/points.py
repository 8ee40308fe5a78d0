"""The points that make up cracks."""

from typing import NamedTuple

import numpy as np


class Points(NamedTuple):
    """One row for each sample on a crack. Vectors are (z, y, x).

    Opening, sliding and area are in µm where the voxel size is known, otherwise in voxels.
    """

    number: np.ndarray  # (n,), of the crack, from 1
    position: np.ndarray  # (n, 3), in voxels of the reference
    normal: np.ndarray  # (n, 3), of unit length in physical space
    jump: np.ndarray  # (n, 3), in voxels: the side that the normal points to, less the other
    motion: np.ndarray  # (n, 3), in voxels: the mean displacement of both sides
    opening: np.ndarray  # (n,)
    sliding: np.ndarray  # (n,)
    area: np.ndarray  # (n,), of the piece of crack that the point stands for

    @classmethod
    def of(cls, **columns: np.ndarray) -> "Points":
        """Return the columns in their compact types."""
        return cls(
            *(
                np.asarray(columns[name], np.int32 if name == "number" else np.float32)
                for name in cls._fields
            )
        )

    @classmethod
    def none(cls) -> "Points":
        return cls.of(**{name: np.empty((0, 3) if name in VECTORS else 0) for name in cls._fields})

    def selected(self, which: np.ndarray) -> "Points":
        return Points(*(column[which] for column in self))


VECTORS = ("position", "normal", "jump", "motion")
