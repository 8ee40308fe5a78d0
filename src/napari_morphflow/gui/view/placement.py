"""Where the voxels of a scan lie in napari's world."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pint
from napari.layers import Layer
from numpy.typing import ArrayLike

from napari_morphflow.core.blocks import VoxelSize

Triple = tuple[float, ...]


@dataclass(frozen=True)
class Placement:
    """The transform of a scan's three axes. Its fields are plain values, so it can be saved."""

    scale: Triple = (1.0, 1.0, 1.0)
    translate: Triple = (0.0, 0.0, 0.0)
    units: tuple[str, ...] = ("pixel",) * 3
    axis_labels: tuple[str, ...] = ("z", "y", "x")
    affine: tuple[Triple, ...] | None = None  # 4 × 4: whatever follows scale and translate

    @classmethod
    def of_layer(cls, layer: Layer) -> Self:
        """Return the placement of the last three axes of a layer."""
        scale, translate = (tuple(map(float, part[-3:])) for part in (layer.scale, layer.translate))
        labels = tuple(layer.axis_labels[-3:])
        plain = cls(
            scale,
            translate,
            tuple(str(unit) for unit in layer.units[-3:]),
            cls.axis_labels if labels == ("-3", "-2", "-1") else labels,
        )
        lead = (0,) * (layer.ndim - 3)
        origin, *ends = (
            np.array(layer.data_to_world((*lead, *voxel))[-3:]) for voxel in np.eye(4, 3, k=-1)
        )
        whole = np.eye(4)
        whole[:3] = np.column_stack([*(end - origin for end in ends), origin])
        rest = whole @ np.linalg.inv(plain.matrix)
        if np.allclose(rest, np.eye(4), atol=1e-6):
            return plain
        return replace(plain, affine=tuple(map(tuple, rest.tolist())))

    @classmethod
    def of_voxel_size(cls, voxel_size: VoxelSize | None) -> Self:
        if voxel_size is None:
            return cls()
        return cls(scale=tuple(size / 1000 for size in voxel_size), units=("millimeter",) * 3)

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        rows = record.get("affine")
        parts: list[Any] = [record[name] for name in ("scale", "translate", "units", "axis_labels")]
        scale, translate, units, labels = map(tuple, parts)
        return cls(scale, translate, units, labels, rows and tuple(map(tuple, rows)))

    @property
    def voxel_size(self) -> VoxelSize | None:
        """(z, y, x) in µm, or None unless the units are lengths."""
        factors = [_factor(unit, "micrometer") for unit in self.units]
        if None in factors:
            return None
        z, y, x = (float(f"{size:.12g}") for size in np.abs(self.scale) * np.array(factors))
        return z, y, x

    @property
    def matrix(self) -> np.ndarray:
        """The 4 × 4 matrix that takes a voxel to the world, in this placement's units."""
        matrix = np.diag([*self.scale, 1.0])
        matrix[:3, 3] = self.translate
        return matrix if self.affine is None else np.array(self.affine) @ matrix

    def to_world(self, voxels: ArrayLike, units: Any = None) -> np.ndarray:
        """Map (..., 3) voxel positions to the world, in the given world units if any."""
        matrix = self.matrix
        return (np.asarray(voxels) @ matrix[:3, :3].T + matrix[:3, 3]) * self._factors(units)

    def to_voxels(self, world: ArrayLike, units: Any = None) -> np.ndarray:
        matrix = np.linalg.inv(self.matrix)
        return (np.asarray(world) / self._factors(units)) @ matrix[:3, :3].T + matrix[:3, 3]

    def layer_options(self, step: int = 1, *, first_stage: int | None = None) -> dict[str, Any]:
        """Return the keywords of a layer whose sample i lies at voxel i * step.

        With `first_stage` the layer has a stage axis in front, which starts at that position.
        """
        options: dict[str, Any] = {
            "scale": tuple(size * step for size in self.scale),
            "translate": tuple(self.translate),
            "units": tuple(self.units),
            "axis_labels": tuple(self.axis_labels),
        }
        if first_stage is not None:
            stage_axis = {
                "scale": 1.0,
                "translate": float(first_stage),
                "units": "pixel",
                "axis_labels": "stage",
            }
            options = {name: (stage_axis[name], *values) for name, values in options.items()}
        options["affine"] = np.eye(len(options["scale"]) + 1)
        if self.affine is not None:
            options["affine"][-4:, -4:] = self.affine
        return options

    def _factors(self, units: Any) -> np.ndarray:
        pairs = zip(self.units, (units or self.units)[-3:], strict=True)
        return np.array([_factor(own, str(other)) or 1.0 for own, other in pairs])


def _factor(unit: str, target: str) -> float | None:
    if unit == target:
        return 1.0
    try:
        return float(pint.get_application_registry().Quantity(1.0, unit).m_as(target))
    except pint.PintError:
        return None
