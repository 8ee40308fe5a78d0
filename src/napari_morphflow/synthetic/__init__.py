"""Generated scans whose displacement is known exactly, for the sample, tests and benchmarks."""

from napari_morphflow.synthetic.artefacts import Artefacts
from napari_morphflow.synthetic.crack import Crack
from napari_morphflow.synthetic.microcrack import Microcrack
from napari_morphflow.synthetic.pairs import Pair, make_pair, write_pair
from napari_morphflow.synthetic.sample import SampleSeries, sample_series
from napari_morphflow.synthetic.scene import Scene, Truth
from napari_morphflow.synthetic.scoring import Score, score

__all__ = [
    "Artefacts",
    "Crack",
    "Microcrack",
    "Pair",
    "SampleSeries",
    "Scene",
    "Score",
    "Truth",
    "make_pair",
    "sample_series",
    "score",
    "write_pair",
]
