"""Patches, features, correlation filters and neighbours, against independent truth."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from gputrack.ops import correlation
from gputrack.ops.dispatch import using
from gputrack.ops.features import Grid, features
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.neighbors import neighbors
from gputrack.ops.patches import patches

IMAGE = np.random.default_rng(0).integers(0, 256, (90, 120, 3), np.uint8)
REGIONS = torch.tensor([[[10.3, 7.1, 99.2, 80.7]], [[-30, 50, 40, 130]], [[50, 40, 58.5, 47]]])
ACTIVE = torch.ones(3, 1, dtype=torch.bool)
GRIDS = [Grid(16, 3, 2.0), Grid(24, 2, 2.0), Grid(32, 3, 2.0)]


def frames(count=3, planar=False, bgr=False):
    pixels = torch.from_numpy(IMAGE).permute(2, 0, 1)
    picture = Picture(pixels.contiguous() if planar else pixels, bgr)
    return Frames([picture], torch.zeros(count, dtype=torch.int64))


def both(operation, *rows, **shared):
    with using("numba"):
        tuned = operation(*rows, **shared)
    plain = operation(*rows, **shared)
    pairs = zip(tuned, plain, strict=True) if isinstance(plain, tuple) else [(tuned, plain)]
    for got, expected in pairs:
        torch.testing.assert_close(got, expected, rtol=0, atol=5e-3 * float(expected.abs().max()))
    return plain


def test_a_patch_averages_every_pixel_so_nothing_aliases():
    patch = patches(frames(1), torch.tensor([[[10.0, 6, 110, 86]]]), 4)[0, 0]
    truth = IMAGE[6:86, 10:110].reshape(4, 20, 4, 25, 3).mean((1, 3)) / 255
    np.testing.assert_allclose(patch.permute(1, 2, 0), truth, atol=1e-6)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("bgr", [False, True])
def test_features_agree_in_every_memory_layout(planar, bgr):
    active = torch.tensor([[True], [True], [False]])
    cells = both(features, frames(3, planar, bgr), REGIONS, active, grid=Grid(12, 2, 0.5))
    assert cells[:2].abs().amax((1, 2, 3)).min() > 0 and not cells[2].any()


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("grid", GRIDS)
def test_a_filter_stays_in_its_box_and_responds_as_a_literal_correlation(grid, rounds):
    n = grid.cells
    old, slow = (
        torch.rand(2, 3, n // 2, n // 2, 16, generator=torch.Generator().manual_seed(0)) * 1e-3
    )
    shares, widths = torch.tensor([[[4 / n, 6 / n]] * 3, [[0.6, 0.8]] * 3])
    rates, weights = torch.tensor([5.0, 0.5, 0]), torch.tensor([[1, 0], [0.3, 0.6], [0, 1]])
    rows = frames(), REGIONS[:, 0], old, slow, shares, widths, rates
    filters, responses = both(correlation.train, *rows, grid=grid, rounds=rounds)
    maps = both(correlation.respond, frames(), REGIONS, ACTIVE, filters, slow, weights, grid=grid)
    before = correlation.respond(frames(), REGIONS, ACTIVE, old, slow, weights, grid=grid)
    response, box = maps[0, 0], np.s_[n // 4 - 3 : n // 4 + 3, n // 4 - 2 : n // 4 + 2]

    assert filters[0].count_nonzero() == filters[0][box].count_nonzero() == 6 * 4 * 16
    assert torch.equal(filters[2], old[2]) and not responses[2].any()
    middle = before[:2, 0, n // 2, n // 2]
    np.testing.assert_allclose((responses * weights).sum(1)[:2], middle, atol=1e-6)
    taps = np.pad(filters[0], ((n // 4, n // 4),) * 2 + ((0, 0),))
    cells = features(frames(), REGIONS, ACTIVE, grid=grid)[0, 0].numpy()
    for down, across in ((0, 0), (2, -3), (-5, 1)):
        literal = (np.roll(cells, (-down, -across), (0, 1)) * taps).sum()
        assert response[n // 2 + down, n // 2 + across] == pytest.approx(literal, abs=1e-4)
    assert response.argmax() == n // 2 * n + n // 2


def test_peaks_are_found_between_cells_best_first():
    y, x = torch.meshgrid(torch.arange(16.0) - 8, torch.arange(16.0) - 8, indexing="ij")
    tops = ((1.0, 2.3, -4.2), (0.5, -3.6, 3.0))
    hills = sum((h - 0.1 * ((x - a) ** 2 + (y - b) ** 2)).clamp(min=0) for h, a, b in tops)
    found = both(correlation.peaks, hills[None, None], count=3)
    np.testing.assert_allclose(found[0, 0], [[2.3, -4.2], [-3.6, 3.0], [0, 0]], atol=1e-4)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_neighbors_are_a_kd_trees_and_stay_in_their_group(backend):
    points = torch.rand(201, 2, generator=torch.Generator().manual_seed(0))
    with using(backend, 100_000):
        found = neighbors(points, torch.arange(201) // 200, 3)
    np.testing.assert_array_equal(
        found[:200], KDTree(points[:200]).query(points[:200], 4)[1][:, 1:]
    )
    assert found[200].tolist() == [200] * 3
