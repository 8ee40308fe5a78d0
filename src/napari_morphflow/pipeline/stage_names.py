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
    # By number too, since stages may have shared a label.
    new_labels: dict[tuple[int, str], str] = {}
    for found, stage in zip(cracks, stages, strict=True):
        arrays, record = found.to_arrays()
        firsts = record["first_stages"]
        for number, _ in firsts:
            new_labels.setdefault((number, found.label), stage.label)
        record |= {"label": stage.label, "load": stage.load, "load_unit": stage.load_unit}
        # A crack's first stage keeps its label if it is not among these.
        record["first_stages"] = [[n, new_labels.get((n, label), label)] for n, label in firsts]
        renamed.append(Cracks.from_arrays(arrays, record))
    return renamed


def bare_finding(cracks: Cracks) -> str:
    """Return the summary without the stage's label, starting with a capital."""
    text = cracks.summary.removeprefix(f"{cracks.label}: ")
    return text[0].upper() + text[1:]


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
