"""Patches, features, correlation filters and neighbours, against independent truth."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from gputrack.ops import correlation
from gputrack.ops.boxes import around
from gputrack.ops.cells import cell_colors
from gputrack.ops.dispatch import using
from gputrack.ops.features import Grid, features
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.galleries import compare_gallery, learn_gallery
from gputrack.ops.histogram import Sampling, histograms
from gputrack.ops.neighbors import neighbors
from gputrack.ops.patches import patches
from gputrack.ops.templates import align, learn_template
from tests.ops.support import frames_of, texture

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


@pytest.mark.parametrize("seed", range(6))
def test_cells_agree_in_frames_of_any_size_and_layout(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.choice([1, 2, 21, 22, 23, 64, 65, 90], (2, 8))
    for h, w in zip(height, width, strict=True):
        memory = torch.from_numpy(rng.integers(0, 256, (h + 2, 2 * w + 2, 4), np.uint8))
        layouts = memory[..., :3], memory[..., 1:].contiguous(), memory[:, ::2, :3]
        pixels = [view[1:-1, 1 : w + 1].permute(2, 0, 1) for view in layouts]
        pixels.append(pixels[0].contiguous())
        pictures = Frames([Picture(p, bool(seed % 2)) for p in pixels], torch.arange(20) % 4)
        corners = rng.uniform(-20, [w + 5, h + 5], (20, 2))
        windows = torch.tensor(np.c_[corners, corners + 10 ** rng.uniform(0, 3.3, (20, 2))]).float()
        plain = cell_colors(pictures, windows, cells=17, levels=8)[0]
        with using("numba"):
            tuned = cell_colors(pictures, windows, cells=17, levels=8)[0]
            wild = windows.where(
                torch.from_numpy(rng.random((20, 4)) < 0.5), [torch.nan, torch.inf, -1e30][seed % 3]
            )
            lost = cell_colors(pictures, wild, cells=17, levels=8)[0]
        torch.testing.assert_close(tuned, plain, rtol=0, atol=1.5e-4)
        assert ((lost >= 0) & (lost <= 1.0001)).all()


def test_a_template_finds_the_scale_and_aspect_that_a_box_is_off_by():
    scene, grid = frames_of([texture(3)], [0, 0, 0], "cpu"), Grid(12, 2, 0.5)
    steps = torch.tensor([[1, 1], [1, -1], [-1, -1], [-1, 1]]) * 0.06

    def regions(logs):
        return around(torch.tensor([60.0, 45]), torch.tensor([50, 60]) * logs.exp())

    blank, rates = torch.zeros(3, 3, 144 * 16), torch.tensor([1, 0.5, 0])
    learnt = both(learn_template, scene, regions(steps).expand(3, 4, 4), blank, rates, grid=grid)
    torch.testing.assert_close(learnt, learnt[:1] * rates[:, None, None])
    wrong = regions(torch.stack([steps[0] * 0, steps[0] / 2, steps[3] / 2]))
    fit = both(align, scene, wrong, learnt[[0, 0, 0]], grid=grid)
    assert fit[:, 0].min() > 0.95
    np.testing.assert_allclose(fit[:, 1:], [[0, 0], [-0.5, 0], [0, 0.5]], atol=0.15)


def test_a_gallery_is_compared_and_moved_as_its_equations_say():
    sampling, bands = (
        Sampling("rgb", (3, 5, 3), "flat", "box", 7),
        torch.cat([REGIONS, REGIONS + 9], 1),
    )
    gallery, recent, first = torch.rand(3, 3, 90, generator=torch.Generator().manual_seed(0)) / 45
    view = histograms(frames(), bands, sampling=sampling).flatten(1) / 2
    given, active = (frames(), bands, gallery, recent), torch.tensor([True, True, False])
    alike = both(compare_gallery, *given, active, sampling=sampling)
    for found, known in zip(alike.T, (gallery, recent), strict=True):
        torch.testing.assert_close(found, (view * known).sqrt().sum(1) * active)
    rates = torch.tensor([[0.3, 1], [0, 0.2], [0, 0]])
    new = both(learn_gallery, *given, first, rates, sampling=sampling)
    torch.testing.assert_close(new[0], gallery + ((first + view) / 2 - gallery) * rates[:, :1])
    torch.testing.assert_close(new[1], recent + (view - recent) * rates[:, 1:])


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
