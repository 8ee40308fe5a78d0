"""Triangle meshes. Points are rows of (x, y, z)."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from napari_morphflow.io.exports.vtk import write_poly_data

Values = Mapping[str, np.ndarray]


def write_ply(path: Path, points: np.ndarray, triangles: np.ndarray, values: Values) -> None:
    columns = {"x": points[:, 0], "y": points[:, 1], "z": points[:, 2], **values}
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property float {name}" for name in columns),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    faces = np.empty(len(triangles), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, triangles
    with path.open("wb") as file:
        file.write("\n".join(header).encode("ascii"))
        file.write(np.column_stack(list(columns.values())).astype("<f4").tobytes())
        file.write(faces.tobytes())


def write_stl(path: Path, points: np.ndarray, triangles: np.ndarray, values: Values) -> None:
    """Write the shape alone: STL has no room for `values`."""
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    facets = np.zeros(
        len(triangles), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")]
    )
    facets["normal"], facets["corners"] = normals / np.where(lengths > 0, lengths, 1), corners
    with path.open("wb") as file:
        file.write(b"Crack surfaces".ljust(80) + len(facets).to_bytes(4, "little"))
        file.write(facets.tobytes())


MESH_WRITERS: dict[str, Callable[[Path, np.ndarray, np.ndarray, Values], None]] = {
    ".vtp": write_poly_data,
    ".ply": write_ply,
    ".stl": write_stl,
}
