"""The points that make up cracks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree


class Points(NamedTuple):
    """One row for each sample on a crack. Vectors are (z, y, x).

    Opening, sliding, area, error and front are in µm, or in voxels if their size is not known.
    """

    number: np.ndarray  # (n,), of the crack, from 1
    position: np.ndarray  # (n, 3), in voxels of the reference
    normal: np.ndarray  # (n, 3), of unit length in physical space
    jump: np.ndarray  # (n, 3), in voxels: the side that the normal points to, less the other
    motion: np.ndarray  # (n, 3), in voxels: the mean displacement of both sides
    opening: np.ndarray  # (n,)
    sliding: np.ndarray  # (n,)
    area: np.ndarray  # (n,), of the piece of crack that the point stands for
    error: np.ndarray  # (n,), the standard error of the opening, shared by neighbours; or NaN
    dark: np.ndarray  # (n,), 1 on a dark sheet, else 0
    front: np.ndarray  # (n,), the length of the crack's front that the point stands for; or NaN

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

    @classmethod
    def joined(cls, *parts: "Points") -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def selected(self, which: np.ndarray) -> "Points":
        return Points(*(column[which] for column in self))


def row_numbers(rows: np.ndarray) -> np.ndarray:
    """Return one number for each row of whole numbers. It sorts as the row does, but far faster."""
    if not len(rows):
        return np.empty(0, np.intp)
    columns = [column - column.min() for column in rows.T]
    return np.ravel_multi_index(columns, [column.max() + 1 for column in columns])


def tree_of(positions: np.ndarray) -> KDTree:
    """Return a tree for a few searches, for which balancing it would not pay."""
    return KDTree(positions, balanced_tree=False, compact_nodes=False)


# What the first release did not save.
OPTIONAL = {"error": np.nan, "dark": 0.0, "front": np.nan}
VECTORS = ("position", "normal", "jump", "motion")


def numbered_by_area(sheet: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Number the points' sheets from 1 up, the largest first."""
    rank = np.argsort(np.argsort(-np.bincount(sheet, area), kind="stable"))
    return (rank[sheet] + 1).astype(np.int32)
