"""The regions that were drawn in the docks, and the report's fields, in a run's `state`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from napari_morphflow.pipeline.regions import Region

REPORT_FIELDS = ("specimen", "operator", "notes")


class DrawnRegion(NamedTuple):
    region: Region
    use: str = "include"  # or "exclude", or "curve" for one that does not limit the run


def to_records(drawn: Sequence[DrawnRegion]) -> list[dict[str, Any]]:
    return [asdict(region) | {"use": use} for region, use in drawn]


def from_records(records: Sequence[Mapping[str, Any]]) -> list[DrawnRegion]:
    fields = ("outline", "axis", "slices", "name")
    return [DrawnRegion(Region(**{key: r[key] for key in fields}), r["use"]) for r in records]


def for_a_run(drawn: Sequence[DrawnRegion]) -> list[Region]:
    return [replace(region, exclude=use == "exclude") for region, use in drawn if use != "curve"]


def for_curves(state: Mapping[str, Any]) -> list[Region]:
    return [region for region, use in from_records(state.get("regions", ())) if use != "exclude"]


def report_options(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of `export_report` that the docks have saved."""
    typed = state.get("report", {})
    options = {name: typed.get(name, "") for name in REPORT_FIELDS}
    return options | {"regions": for_curves(state), "area": typed.get("area")}
