"""What a field reads when nothing has happened to the specimen."""

from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.analysis.strain import COMPONENTS, strain
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each

_NAMES = ("z", "y", "x", *COMPONENTS)


@dataclass(frozen=True)
class NoiseFloor:
    """The errors between two scans with no load between them, inside the mask.

    Attributes
    ----------
    bias : dict of str to float
        The mean of the displacements "z", "y", "x" and of the strains "zz" to "yx". That of a
        displacement includes any drift of the specimen.
    deviation : dict of str to float
        Their standard deviations, once rigid motion is removed.
    unit : str
        Of the displacements.
    summary : str
        The largest deviations, in one line.
    """

    bias: dict[str, float]
    deviation: dict[str, float]
    unit: str

    @property
    def summary(self) -> str:
        motion = max(self.deviation[name] for name in "zyx")
        stretch = max(self.deviation[name] for name in COMPONENTS)
        return (
            f"Noise floor: displacement ±{motion:.2g} {self.unit}, strain ±{stretch:.1e}, "
            "if no load lay between the scans"
        )


def measure_noise_floor(field: Field, gauge: float | None, unit: str) -> NoiseFloor:
    def moments(box: Box) -> np.ndarray:
        maps = [
            *(field.motion(box, name, remove_rigid=True) for name in "zyx"),
            *(strain(field, box, name, gauge=gauge, remove_rigid=True) for name in COMPONENTS),
            *(field.motion(box, name) for name in "zyx"),
        ]
        known = [values[np.isfinite(values)].astype(float) for values in maps]
        return np.array([(values.size, values.sum(), (values**2).sum()) for values in known])

    count, total, squares = sum(each(moments, field.survey(64, 27)), np.zeros((12, 3))).T
    with np.errstate(invalid="ignore"):
        mean = total / count
        deviation = np.sqrt(np.maximum(squares / count - mean**2, 0))
    bias = dict(zip(_NAMES, [*mean[9:].tolist(), *mean[3:9].tolist()], strict=True))
    return NoiseFloor(bias, dict(zip(_NAMES, deviation[:9].tolist(), strict=True)), unit)
