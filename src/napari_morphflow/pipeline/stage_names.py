"""Giving stages their labels and loads, before a run or after it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_morphflow.io.loads import load_text
from napari_morphflow.io.stage_order import load_in
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.result import Result


def named(result: Result, **names: Any) -> Result:
    """Set attributes of a stage that its coarser results share, such as `label` and `load`."""
    return replace(result, coarser=tuple(named(c, **names) for c in result.coarser), **names)


def named_like(cracks: Sequence[Cracks], stages: Sequence[Result]) -> list[Cracks]:
    """Return the cracks of each stage with the label and the load that the stage has now."""
    renamed: list[Cracks] = []
    first_stages: dict[int, str] = {}
    for found, stage in zip(cracks, stages, strict=True):
        arrays, record = found.to_arrays()
        numbers = [number for number, _ in record["first_stages"]]
        first_stages = dict.fromkeys(numbers, stage.label) | first_stages
        record |= {"label": stage.label, "load": stage.load, "load_unit": stage.load_unit}
        record["first_stages"] = [[number, first_stages[number]] for number in numbers]
        renamed.append(Cracks.from_arrays(arrays, record))
    return renamed


def stage_title(stage: Result | Cracks) -> str:
    """Return a stage's label with its load, unless the label states the load already."""
    load = load_text(stage.load, stage.load_unit)
    if not load or load_in(stage.label) == (stage.load, stage.load_unit):
        return stage.label
    load = load if stage.load_unit else f"load {load}"
    return f"{stage.label} ({load})" if stage.label else load


def warnings_of(stages: Sequence[Result]) -> list[str]:
    """Return each warning once, after the labels of its stages unless all have it."""
    labels: dict[str, list[str]] = {}
    for stage in stages:
        for warning in stage.warnings:
            labels.setdefault(warning, []).append(stage.label)
    return [
        warning if len(named) == len(stages) else f"{', '.join(named)}: {warning}"
        for warning, named in labels.items()
    ]
