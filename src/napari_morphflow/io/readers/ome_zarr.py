"""OME-Zarr, and plain Zarr arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.named_spacing import named_spacing
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.views import choose_dataset, view_volume
from napari_morphflow.io.volume import Volume

_SEARCH_DEPTH = 3


def read_ome_zarr(path: Path, dataset: str | None = None) -> Volume:
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    images = {name: (array, image) for name, array, image in _images(root, "", _SEARCH_DEPTH)}
    if dataset is not None and dataset.strip("/") not in images:
        images.update(_named(root, dataset.strip("/")))
    sizes = {name: array.size for name, (array, _) in images.items() if array.ndim > 2}
    notes: tuple[str, ...]
    if len(images) == 1 and dataset is None:
        name, notes = next(iter(images)), ()
    else:
        name, notes = choose_dataset(path, sizes, dataset)
    array, image = images[name]
    described = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", ())
    ]
    names = [axis["name"] for axis in described] or _axis_names(array)
    axes = find_axes(path, array.shape, names if len(names) == array.ndim else ())
    spacing = _spacing(image, described, axes)
    if not image:
        spacing = named_spacing(root.attrs.asdict() | array.attrs.asdict(), x_first=axes.x < axes.z)
    return Volume(
        view_volume(path, array, axes, array.chunks),
        spacing.size,
        options={"dataset": name} if notes else {},
        notes=notes + axes.notes + spacing.notes,
    )


def _axis_names(array: Any) -> list[str]:
    """Return a plain array's names for its axes, if they tell z, y and x."""
    stated = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
        "_ARRAY_DIMENSIONS"
    )
    names = [str(name).lower() for name in stated or ()]
    return names if {"z", "y", "x"} <= set(names) else []


def _multiscale(group: Any) -> dict[str, Any]:
    """Return a group's description of its image. Version 0.5 puts it under "ome"."""
    attributes = group.attrs.asdict()
    return dict(next(iter(attributes.get("ome", attributes).get("multiscales", ())), {}))


def _images(node: Any, name: str, depth: int) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the name, the full-resolution array and the description of each image."""
    if isinstance(node, zarr.Array):
        yield name, node, {}
    elif image := _multiscale(node):
        yield name, node[image["datasets"][0]["path"]], image
    elif depth:
        # zarr's own listing warns about each stray file.
        for entry in sorted(Path(node.store.root, node.path).iterdir()):
            if entry.is_dir() and (member := node.get(entry.name)) is not None:
                yield from _images(member, f"{name}/{entry.name}".strip("/"), depth - 1)


def _named(root: Any, name: str) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Return what the search passes over: a coarser level of an image, or its labels."""
    node = root.get(name) if isinstance(root, zarr.Group) else None
    if isinstance(node, zarr.Array):
        parent, _, level = name.rpartition("/")
        image = _multiscale(root[parent] if parent else root)
        levels = [entry for entry in image.get("datasets", ()) if entry["path"] == level]
        return {name: (node, {**image, "datasets": levels} if levels else {})}
    found = _images(node, name, 0) if node is not None else ()
    return {name: (array, image) for name, array, image in found}


def _spacing(image: dict[str, Any], described: list[dict[str, Any]], axes: Axes) -> Spacing:
    scales = [
        step["scale"]
        for holder in (image, *image.get("datasets", ())[:1])
        for step in holder.get("coordinateTransformations", ())
        if step.get("type") == "scale" and len(step.get("scale", ())) == len(described)
    ]
    if not scales:
        return Spacing()
    order = [axes.z, axes.y, axes.x]
    lengths: list[Any] = np.prod(scales, axis=0)[order].tolist()
    units = [described[axis].get("unit") or "" for axis in order]
    if described[axes.z].get("type", "space") != "space" or (
        not units[0] and any(units) and lengths[0] == 1
    ):
        lengths[0] = None
    return to_spacing(lengths, units, usual="µm")
