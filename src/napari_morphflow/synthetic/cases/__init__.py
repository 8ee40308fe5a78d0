"""The kinds of case that the detection benchmark runs. Each seed gives another specimen and load.

>>> from napari_morphflow.synthetic.cases import KINDS
>>> KINDS["hairline"](seed=3, size=32).displacement.shape
(3, 32, 32, 32)
"""

from napari_morphflow.synthetic.cases import bodies, cracked, pieces, uncracked
from napari_morphflow.synthetic.cases.case import SIZE, Case, Kind

KINDS = {
    name: kind
    for module in (uncracked, cracked, bodies, pieces)
    for name, kind in vars(module).items()
    if isinstance(kind, Kind)
}

__all__ = ["KINDS", "SIZE", "Case", "Kind"]
