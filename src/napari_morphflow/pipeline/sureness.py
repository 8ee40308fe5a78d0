"""A result's uncertainty in two figures and in words."""

from typing import NamedTuple

import numpy as np

from napari_morphflow.analysis.cracks.table import length_text
from napari_morphflow.core.lazy import read
from napari_morphflow.core.parallel import each
from napari_morphflow.pipeline.result import Result, field_of

_UNSURE_VOXELS = 0.5
_WORRYING_SHARE = 0.05  # The samples beside a crack are unsure too, but they are fewer.


class Sureness(NamedTuple):
    median: float
    unsure_share: float  # of the measured samples
    unit: str

    @property
    def is_worrying(self) -> bool:
        return self.unsure_share > _WORRYING_SHARE

    @property
    def summary(self) -> str:
        text = f"The displacement is typically uncertain by {length_text(self.median, self.unit)}"
        if self.unsure_share >= 0.005:
            text += f", and by over half a voxel in {self.unsure_share:.0%} of what was measured"
        return f"{text}."


def unsure_from(result: Result) -> float:
    """Return the uncertainty, in the result's unit, above which a sample is not to be trusted."""
    return _UNSURE_VOXELS * max(result.voxel_size or (1,))


def sureness(result: Result) -> Sureness | None:
    """Judge by blocks spread through the specimen. A run that was saved without gives None."""
    uncertainty = result.uncertainty()
    blocks = each(lambda box: read(uncertainty, box), field_of(result).survey(16, 512))
    values = np.concatenate([np.empty(0), *(block[np.isfinite(block)] for block in blocks)])
    if not values.size:
        return None
    share = float(np.mean(values > unsure_from(result)))
    return Sureness(float(np.median(values)), share, result.unit)
