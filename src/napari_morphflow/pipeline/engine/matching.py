"""Judging whether two scans show the same specimen."""

import math

import numpy as np

from napari_morphflow.flow.finishing.calibration import Calibration
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.pipeline.engine.chance import weigh_match

_NO_MATCH = 0.35  # unrelated textures agree less than this, even after their noise has been fitted
_POOR_MATCH = 0.55
_FEWEST_VOXELS = 40**3  # in a smaller scan, a noisy pair of one specimen may not beat chance
_CHANCE = "their textures agree no better than those of two different specimens can"
_ADVICE = (
    "Check that they show the same specimen the same way up, turned by no more than about 10° and "
    "shifted by no more than a quarter."
)
_DOUBT = f"The scans may not match: once aligned, {_CHANCE}. {_ADVICE}"


def check_match(
    pair: ScanPair, grid: Grid, calibration: Calibration, faults: list[str]
) -> list[str]:
    """Refuse scans that do not match, or return the warnings. `faults` may be the cause."""
    if calibration.agreement < _NO_MATCH:
        finding = f"their textures correlate by only {calibration.agreement:.2f}"
    else:
        evidence = weigh_match(pair, grid)
        if not evidence.could_be_chance:
            return faults + _judge_agreement(calibration)
        finding = _CHANCE
        if evidence.blocks < 1 or math.prod(pair.reference.shape) < _FEWEST_VOXELS:
            return [*faults, _DOUBT]
    refusal = f"The scans do not match: once aligned, {finding}."
    raise ValueError(" ".join([refusal, *faults, _ADVICE]))


def judge_match(copies: ScanPair, grid: Grid, calibration: Calibration) -> list[str]:
    """Only warn of scans that do not match, for a field that was not finished."""
    return _judge_agreement(calibration) or [_DOUBT] * weigh_match(copies, grid).could_be_chance


def _judge_agreement(calibration: Calibration) -> list[str]:
    agreement, matches = calibration.agreement, np.array(calibration.matches)
    if agreement < _POOR_MATCH:
        verdict = "do not match" if agreement < _NO_MATCH else "match poorly"
        return [
            f"The scans {verdict}: once aligned, their textures correlate by only "
            f"{agreement:.2f}. Do not trust the field before you have checked the residual."
        ]
    if np.mean(matches < agreement / 3) > 0.2:
        return [
            "Parts of the scans do not match. The uncertainty shows where; do not trust the "
            "field there."
        ]
    return []
