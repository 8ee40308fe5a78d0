"""What all kinds of case share: the specimen, its small motion as a whole, and its scanning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.synthetic.artefacts import PLATEN_SHARE, Artefacts
from napari_morphflow.synthetic.assembly import Assembly, OfPoints, Part
from napari_morphflow.synthetic.crack import Crack, CrackGeometry
from napari_morphflow.synthetic.material import Grains
from napari_morphflow.synthetic.scene import Scene, Truth

SIZE = 96
_COUNTS = 16_000  # for a grey of one, which leaves room for steel in a uint16


@dataclass(frozen=True, eq=False, kw_only=True)
class Case(Truth):
    """Two uint16 scans with their truth. `body` marks a bar, stone or filling, if there is one."""

    reference: np.ndarray
    deformed: np.ndarray
    body: np.ndarray


class Trial:
    """One specimen: a cylinder in air, and the dice for all that varies with the seed and kind."""

    def __init__(
        self,
        seed: int,
        size: int = SIZE,
        texture: str | Grains = "concrete",
        noise: float | None = None,
        kind: str = "",
    ) -> None:
        self.seed, self.size, self.texture = seed, size, texture
        usual = texture.noise if isinstance(texture, Grains) else 0.02
        self.noise = usual if noise is None else noise
        self.whole = Box.whole((size,) * 3)
        self.rng = np.random.default_rng([seed, 5, *kind.encode()])
        self._bulk = {
            "strain": 0.001,
            "rotation": self.rng.normal(0, 0.2, 3),
            "shift": self.rng.uniform(-2, 2, 3).tolist(),
        }

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def direction(self, about: Sequence[float] = (0, 0, 0), spread: float = 1.0) -> np.ndarray:
        """Return a unit vector that scatters about another, or else any."""
        direction = self.rng.normal(about, spread)
        return direction / np.linalg.norm(direction)

    def level(self) -> np.ndarray:
        """Return a unit vector across the cylinder's axis."""
        angle = self.between(0, 2 * np.pi)
        return np.array([0, np.sin(angle), np.cos(angle)])

    def place(self, share: float) -> np.ndarray:
        """Return a point within this share of the size from the middle, along each axis."""
        return self.rng.uniform(-share, share, 3) * self.size

    def crack(self, **settings: Any) -> Crack:
        """Return a crack that runs roughly across the cylinder, near its middle."""
        normal, offset = self.direction((1, 0, 0), 0.2), self.between(-0.06, 0.06) * self.size
        return Crack(**({"normal": normal.tolist(), "offset": offset} | settings))

    def below(self, crack: Crack) -> OfPoints:
        """Return the shape of all that lies below a crack, with a relief of its own."""
        return CrackGeometry(crack, self.whole.shape, int(self.rng.integers(1 << 30))).height

    def scene(self, **settings: Any) -> Scene:
        usual = {"seed": self.seed, "texture": self.texture, "in_air": True, **self._bulk}
        return Scene(self.whole.shape, **(usual | settings))

    def of_scene(self, artefacts: Artefacts | None = None, **settings: Any) -> Case:
        """Scan a scene with these settings."""
        scene = self.scene(**settings)
        greys = scene.reference_greys(self.whole), scene.deformed_greys(self.whole)
        return self.scanned(greys, scene.truth(), artefacts)

    def of_parts(
        self,
        parts: Sequence[Part],
        artefacts: Artefacts | None = None,
        bodies: Sequence[int] = (),
        **settings: Any,
    ) -> Case:
        """Scan an assembly. The parts at the places `bodies` are scored apart."""
        assembly = Assembly(self.scene(**settings), parts)
        greys = assembly.reference_greys(self.whole), assembly.deformed_greys(self.whole)
        owners = assembly.owners(assembly.scene.centred(self.whole)) if bodies else None
        body = None if owners is None else np.isin(owners, bodies)
        return self.scanned(greys, assembly.truth(), artefacts, body)

    def scanned(
        self,
        greys: Sequence[np.ndarray],
        truth: Truth,
        artefacts: Artefacts | None = None,
        body: np.ndarray | None = None,
    ) -> Case:
        """Record the clean greys before and under the load, each with noise of its own."""
        scans = []
        for stage, clean in enumerate(greys):
            if artefacts is None:
                rng = np.random.default_rng([self.seed, 4, stage])
                noisy = clean + self.noise * rng.standard_normal(clean.shape, np.float32)
            else:
                rise = stage * self.scene().shift[0]
                noisy = artefacts.scanned(clean, self.noise, self.seed, stage, rise)
            scans.append(np.clip(4000.5 + _COUNTS * noisy, 0, 65_535).astype(np.uint16))
        if artefacts and artefacts.rig:
            ends = round(PLATEN_SHARE * self.size)
            truth.mask[:ends] = truth.mask[-ends:] = False
        body = np.zeros_like(truth.mask) if body is None else body
        return Case(reference=scans[0], deformed=scans[1], body=body, **vars(truth))


@dataclass(frozen=True)
class Kind:
    """A kind of case. Call it with a seed, and in a test with a smaller size too."""

    design: Callable[[Trial], Case]

    def __call__(
        self,
        seed: int,
        size: int = SIZE,
        texture: str | Grains = "concrete",
        noise: float | None = None,
    ) -> Case:
        return self.design(Trial(seed, size, texture, noise, self.design.__name__))
