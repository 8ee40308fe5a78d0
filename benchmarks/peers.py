"""Other programs' fields, as results that can be scored like ours. They need the extra `peers`."""

import numpy as np

import napari_morphflow as mf
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import column, linear_at, positions


def aldvc(
    reference: np.ndarray, deformed: np.ndarray, window: int = 16, spacing: int = 8
) -> mf.Result:
    """Run pyALDVC, and interpolate linearly from its nodes to every voxel."""
    import al_dvc

    settings = al_dvc.dvcpara_default(winsize=window, winstepsize=spacing, verbose=False)
    run = al_dvc.run_aldvc(settings, [reference, deformed], compute_strain=False)
    # It orders components and coordinates as (x, y, z).
    mesh = run.dvc_mesh
    nodes = np.moveaxis(run.result_disp[0].U.reshape(*mesh.grid_shape, 3), -1, 0)[::-1]
    first = column(mesh.coordinates.min(axis=0)[::-1])
    field = linear_at(nodes, (positions(Box.whole(reference.shape)) - first) / spacing)
    return _as_result(field, reference, deformed)


def skimage_tvl1(reference: np.ndarray, deformed: np.ndarray) -> mf.Result:
    """Run scikit-image's TV-L1 with its defaults."""
    from skimage.registration import optical_flow_tvl1

    return _as_result(optical_flow_tvl1(reference, deformed), reference, deformed)


def _as_result(field: np.ndarray, reference: np.ndarray, deformed: np.ndarray) -> mf.Result:
    return mf.Result(
        displacement=field,
        step=1,
        mask=np.ones(reference.shape, bool),
        shape=reference.shape,
        reference=mf.Volume(reference),
        deformed=mf.Volume(deformed),
    )
