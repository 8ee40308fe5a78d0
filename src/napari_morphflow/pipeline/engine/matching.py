"""Judging whether two scans show the same specimen."""

import numpy as np

from napari_morphflow.flow.finishing.calibration import Calibration

_NO_MATCH = 0.35  # unrelated scans agree less than this, even after their noise has been fitted
_POOR_MATCH = 0.55


def judge_match(calibration: Calibration, refuse: bool) -> list[str]:
    """Warn where the scans match poorly. With `refuse`, scans that do not match are an error."""
    agreement, matches = calibration.agreement, np.array(calibration.matches)
    if agreement < _NO_MATCH and refuse:
        raise ValueError(
            f"The scans do not match: once aligned, their textures correlate by only "
            f"{agreement:.2f}. Check that they show the same specimen the same way up, "
            "turned by no more than about 10° and shifted by no more than a quarter."
        )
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
