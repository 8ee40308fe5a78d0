"""Each fused kernel against a plain NumPy form of the same step."""

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing import data_term, diamonds, regulariser
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.regulariser import EdgeRule, Regulariser
from napari_morphflow.flow.finishing.sheet_filters import crests, disc_means
from napari_morphflow.flow.finishing.spikes import remove_spikes
from napari_morphflow.flow.levels.tvl1 import LevelSolver
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.flow.warp import warp
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.multiscale.lattice import lattice_of


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def exists(shape, offset):
    """Where the neighbour at `offset` lies inside the grid."""
    reached = np.indices(shape) + np.reshape(offset, (3, 1, 1, 1))
    return ((reached >= 0) & (reached < np.reshape(shape, (3, 1, 1, 1)))).all(axis=0)


def difference(values, offset):
    ahead = np.roll(values, np.negative(offset), (-3, -2, -1))
    return (ahead - values) * exists(values.shape[-3:], offset)


def divergence(flux, offset):
    flux = flux * exists(flux.shape[-3:], offset)
    return flux - np.roll(flux, offset, (-3, -2, -1))


@pytest.mark.parametrize("size", [0.05, 3.0], ids=["rows", "scattered"])
def test_warp(size):
    image, field = normal(0, 11, 13, 21), 0.3 + size * normal(1, 3, 11, 13, 21)
    where = np.indices(image.shape) + field
    expected = ndi.map_coordinates(image, where, order=3, prefilter=False, mode="nearest")
    outside = ((where < 0) | (where > np.reshape(image.shape, (3, 1, 1, 1)) - 1)).any(axis=0)
    np.testing.assert_allclose(warp(image, field), np.where(outside, np.nan, expected), atol=1e-5)


@pytest.mark.parametrize(("level", "long_axis"), [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2)])
@pytest.mark.parametrize("dual_step", ["projected", "damped"])
def test_tvl1_iteration(level, long_axis, dual_step):
    shape, lattice = (7, 10, 9), lattice_of(level, long_axis)
    start, g, residual = normal(0, 3, *shape), normal(1, 3, *shape), normal(2, *shape)
    attachment, theta, tau = 4.0, 0.2, 0.14
    edges = list(zip(lattice.faces, lattice.edge_weights, strict=True))
    u, p = start, np.zeros((len(edges), 3, *shape))
    for _ in range(6):
        rho = residual + (g * (u - start)).sum(axis=0)
        v = u - np.clip(rho / (g * g).sum(axis=0), -attachment * theta, attachment * theta) * g
        u = v + theta * sum(w * divergence(p[k], face) for k, (face, w) in enumerate(edges))
        change = tau / theta * np.stack([w * difference(u, face) for face, w in edges])
        p += change
        if dual_step == "projected":
            p /= np.maximum(np.linalg.norm(p, axis=0), 1)
        else:
            p /= 1 + np.linalg.norm(change, axis=0).sum(axis=0)

    solver, solved = LevelSolver(shape, lattice, dual_step), np.full_like(start, np.nan)
    solver.linearise(start, g, residual)
    solver.iterate(6, attachment, theta, tau)
    solver.read(solved)
    points = ~np.isnan(solved)
    assert points.mean() == pytest.approx(0.5**level, abs=0.05)
    np.testing.assert_allclose(solved[points], u[points], atol=2e-5)


@pytest.mark.parametrize("cell", [1, 2, 8])
def test_data_term(cell):
    shape, noise = (40, 16, 24), 0.3
    first = normal(0, *shape)
    second = first + 0.5 * normal(1, *shape)
    nodes = [size // cell + 1 for size in shape]
    field = 0.3 * normal(2, 3, *nodes)
    greys = np.array([1.1, 0.05], np.float32).reshape(2, 1, 1, 1)
    mask = normal(3, *shape) > -2
    pair = data_term.ScanPair(
        ScanWindow.of(first), ScanWindow.of(second), Specimen(mask), greys, 8, noise=noise
    )
    sums = np.empty((data_term.CHANNELS, *nodes), np.float32)
    data_term.gather_data_term(pair, field, cell, Box.whole(shape), sums)

    here = np.indices(shape).astype(float)
    there = here + resample(field, 0, 1 / cell, shape)
    a, b = (
        ndi.map_coordinates(image, where, order=3, prefilter=False, mode="nearest")
        for image, where in ((first, here), (second, there))
    )
    last = np.reshape(shape, (3, 1, 1, 1)) - 2
    seen = mask & ((here >= 1) & (here <= last) & (there >= 1) & (there <= last)).all(axis=0)
    a, b = a / noise, np.where(seen, 1.1 * b + 0.05, np.nan) / noise
    ga, gb, r = np.array(np.gradient(a)), np.array(np.gradient(b)), a - b
    trust = 1 / (1 + data_term.EDGE_ERROR**2 * (ga**2).sum(axis=0))
    odd = (r**2 + ((ga - gb) ** 2).sum(axis=0)) * trust / data_term.OUTLIER**2
    g, w = (ga + gb) / 2, trust / (1 + odd**2)
    products = [g[i] * g[j] for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))]
    terms = np.nan_to_num([*(w * products), *(w * g * r), r * trust + 0 * w, 1 + 0 * w])
    tents = [
        np.maximum(1 - np.abs(np.arange(size) / cell - np.arange(count)[:, None]), 0)
        for size, count in zip(shape, nodes, strict=True)
    ]
    expected = np.einsum("czyx,kz,jy,ix->ckji", terms, *tents, optimize=True)
    assert expected[data_term.COUNT].sum() > 0.3 * first.size
    np.testing.assert_allclose(sums, expected, atol=2e-3, rtol=1e-3)

    wanted = normal(4, *nodes) > 1.5
    wanted[: nodes[0] // 2] = False
    data_term.gather_data_term(pair, field, cell, Box.whole(shape), sums, wanted)
    np.testing.assert_allclose(sums[:, wanted], expected[:, wanted], atol=2e-3, rtol=1e-3)
    assert not sums[:, 0].any()


@pytest.mark.parametrize("bending", [0.0, 0.05])
@pytest.mark.parametrize("shape", [(5, 6, 7), (41, 40, 43)], ids=["one task", "diamonds"])
def test_finishing_iteration(shape, bending, monkeypatch):
    monkeypatch.setenv("MORPHFLOW_THREADS", "2")
    rule, weight, scatter, axes = EdgeRule(1.5, 2.0, 0.3, 0.7), 2.0, 0.4, np.eye(3, dtype=int)
    root, force = normal(0, 3, 3, *shape), normal(1, 3, *shape)
    tensor = np.einsum("ik...,jk...->ij...", root, root)
    count = 4.0 * (normal(2, *shape) > -0.5)
    residual = count * normal(3, *shape)
    start, w = 0.2 * normal(4, 3, *shape), 0.05 * normal(5, 3, 3, *shape)
    mobile, trust, damping = normal(6, *shape) > -1, 1 + normal(7, *shape) ** 2, 0.1
    mobile[1:4] = False
    solver = Regulariser(shape, 0.05, bending, damping)
    solver.set_mobile(mobile)
    solver.trust[...] = trust
    solver.field[...], solver.slope[...] = start, w
    solver.sums[...] = [*tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], *force, residual, count]
    solver.solve(weight, scatter, rule, 7)

    def excess(total, count):
        above = np.abs(total) / np.sqrt(count + 1e-6) / scatter - regulariser._QUIET
        return np.maximum(above, 0) / rule.residual_scale

    limits = []
    for k, axis in enumerate(axes):
        total, both = (x + difference(x, axis) / 2 for x in (residual, count))
        limit = np.maximum(1 / (1 + excess(total, both)), regulariser._LEAST_LIMIT)
        jump = np.linalg.norm(difference(start, axis) - w[k], axis=0)
        limit *= np.where(both > 0, 1, rule.in_air) * exists(shape, axis)
        limits.append(rule.stiffness * limit / np.sqrt(1 + jump / rule.jump_scale))
    tau, sigma, tau_w, sigma_q, _ = solver.steps
    share = 1 / (1 + rule.distrust * excess(residual, count))
    data = tau * weight * trust * share
    tensor = data * tensor + np.multiply.outer(np.eye(3), 1 + damping * share)
    inverse = np.linalg.inv(np.moveaxis(tensor, (0, 1), (-2, -1)))
    u, u_bar, w_bar, p, q = start, start, w, np.zeros(w.shape), np.zeros((3, *w.shape))
    for rho in regulariser.relaxations(7):
        new_p = p + sigma * (np.stack([difference(u_bar, axis) for axis in axes]) - w_bar)
        new_p *= np.minimum(limits / np.linalg.norm(new_p, axis=1), 1)[:, None]
        new_q = q + sigma_q * np.stack([difference(w_bar, axis) for axis in axes])
        new_q *= np.minimum(bending / np.sqrt((new_q * new_q).sum(axis=(0, 1)) + 1e-30), 1)
        p, q = p + rho * (new_p - p), q + rho * (new_q - q)
        push = u - start + tau * sum(map(divergence, p, axes)) + data * force
        new_u = start + mobile * np.einsum("...ij,j...->i...", inverse, push)
        new_w = w + tau_w * (p + sum(map(divergence, q, axes)))
        u_bar, w_bar = 2 * new_u - u, 2 * new_w - w
        u, w = u + rho * (new_u - u), w + rho * (new_w - w)
    np.testing.assert_allclose(solver.field, u, atol=2e-5)
    np.testing.assert_allclose(solver.slope, w, atol=2e-5)


@pytest.mark.parametrize("shape", [(40, 9, 11), (3, 30, 30)])
def test_the_diamonds_size_changes_no_bit(shape, monkeypatch):
    def solved(threads, cache):
        monkeypatch.setenv("MORPHFLOW_THREADS", str(threads))
        monkeypatch.setattr(diamonds, "_CACHE", cache)
        monkeypatch.setattr(diamonds, "_LEAST_WORK", 1)
        solver = Regulariser(shape, 0.05, 0.1)
        solver.field[...], solver.sums[:3] = normal(0, 3, *shape), 1
        solver.solve(1.0, 1.0, EdgeRule(), 23)
        return solver.field

    whole = solved(1, 1e9)
    for threads, cache in ((1, 1), (3, 1e5), (16, 1e9)):
        np.testing.assert_array_equal(solved(threads, cache), whole)


@pytest.mark.parametrize("width", [3, 4])
def test_spikes(width):
    def opened(values):
        cubes = np.lib.stride_tricks.sliding_window_view
        floors = cubes(values, (width,) * 3).min(axis=(3, 4, 5))
        wider = np.pad(floors, width - 1, constant_values=-np.inf)
        return cubes(wider, (width,) * 3).max(axis=(3, 4, 5))

    slope, spared = normal(0, 3, 3, 9, 8, 11), np.abs(np.sin(normal(1, 9, 8, 11)))
    values = slope[1, 2].copy()
    spikes = 2 * values - opened(values) + opened(-values)
    remove_spikes(slope, width, 0.5, spared)
    share = np.clip(np.abs(spikes) / 0.5 - 1, 0, 1) * (1 - spared)
    np.testing.assert_allclose(slope[1, 2], values - spikes * share, atol=1e-5)


def test_crests_lie_on_a_sheet_and_have_its_normal():
    across = np.array([0.48, -0.6, 0.64])
    height = np.moveaxis(np.indices((14, 15, 16)), 0, -1) @ across - 4.3
    image = np.exp(-(height**2) / 8).astype(np.float32)
    inner = np.pad(np.ones((10, 11, 12), bool), 2)
    points, normals = crests(image, image, inner & (image > 0.7))
    assert len(points) > 70
    assert np.abs(points @ across - 4.3).max() < 0.02
    assert np.abs(normals @ across).min() > 0.999


def test_disc_means():
    image, points = normal(0, 12, 13, 14), 6 + 3 * normal(1, 21, 3)
    image[5, 6] = np.nan
    disc = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], np.float32) * 1.3
    normals = np.eye(3, dtype=np.float32)[np.arange(21) % 3]
    means, scatter = disc_means(image, points, normals, disc)
    for point, across, found, calmest in zip(points, normals, means, scatter, strict=True):
        plane = disc @ np.delete(np.eye(3), across.argmax(), 0)
        where = point + np.arange(-2, 3)[:, None, None] * across + plane
        values = ndi.map_coordinates(image, np.moveaxis(where, -1, 0), order=1, cval=np.nan)
        values = np.ma.masked_invalid(values)
        values[values.count(axis=1) < 2] = np.ma.masked
        np.testing.assert_allclose(found, values.mean(axis=1).filled(np.nan), atol=1e-4)
        assert calmest == pytest.approx(values.std(axis=1).filled(np.inf)[::4].min(), abs=1e-3)


def test_a_kept_data_term_follows_a_small_move():
    scan = 100 * ndi.gaussian_filter(normal(0, 24, 24, 24), 2.5)
    greys = np.array([1, 0], np.float32).reshape(2, 1, 1, 1)
    pair = data_term.ScanPair(ScanWindow.of(scan), ScanWindow.of(scan), Specimen(), greys, 8)
    before, after = np.zeros((2, data_term.CHANNELS, 7, 7, 7), np.float32)
    still = np.zeros((3, 7, 7, 7), np.float32)
    moved = still + np.array([0.03, -0.02, 0.01], np.float32).reshape(3, 1, 1, 1)
    for field, sums in ((still, before), (moved, after)):
        data_term.gather_data_term(pair, field, 4, Box.whole(scan.shape), sums)
    kept, fresh = data_term.KeptDataTerm(before, still), normal(1, 7, 7, 7) > 0
    sums = np.where(fresh, after, np.float32(np.nan))
    kept.complete(sums, moved, fresh)
    np.testing.assert_array_equal(sums[:, fresh], after[:, fresh])
    np.testing.assert_array_equal(kept.moved(moved, 0.03), ~fresh)
    ours, warped = (x[data_term.FORCE, 2:5, 2:5, 2:5] for x in (sums, after))
    assert np.linalg.norm(ours - warped) < 0.1 * np.linalg.norm(warped)


@pytest.mark.parametrize("axis", range(3))
def test_a_step_jumps_and_bends_but_a_uniform_strain_does_not(axis):
    nodes, gradient = np.indices((6, 7, 8)), normal(0, 3, 3)
    field = np.einsum("ac,a...->c...", gradient, nodes)
    field[1] += 0.1 * (nodes[axis] > 2)
    slope = np.broadcast_to(gradient[..., None, None, None], (3, *field.shape))
    grid, beside = (
        Grid(Box.whole((20, 24, 28)), 4, field, slope, slope),
        np.isin(nodes[axis], (2, 3)),
    )
    np.testing.assert_array_equal(grid.jumps(0.09), beside)
    np.testing.assert_array_equal(grid.bends(0.04), beside)
    assert not (grid.jumps(0.11) | grid.bends(0.06)).any()
