"""Cells, background subtraction, masks and their histograms, against known answers."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from gputrack.ops.background import Subtraction, subtract
from gputrack.ops.cells import cell_axes, cell_colors
from gputrack.ops.dispatch import using
from gputrack.ops.masks import Mask, Prior, learn_colors, segment
from tests.ops.support import close, frames_of, random_boxes, tensor, texture

PRIOR = Prior(2.6, -1.7, 1.8, -0.8, 2.4, 1e-4, 1e-4, 0)
# Cells of 2 x 2 pixels, of which the box has 12 to 20 across and 10 to 22 down.
WINDOW, BOX = [[20.0, 10, 84, 74]], [[44.0, 30, 60, 54]]


def view(image, device, levels=8):
    frames, window = frames_of([image], [0], device), tensor(WINDOW, device)
    rgb, bins = cell_colors(frames, window, cells=32, levels=levels)
    return rgb, bins, cell_axes(frames, tensor(BOX, device), window, 32)


def test_a_cell_is_the_mean_of_its_pixels(backend, device):
    image = texture(0)[::2, ::2].repeat(2, 0).repeat(2, 1)
    rgb, bins, _ = view(image, device)
    cells = image[10:74:2, 20:84:2].astype(int)
    close(rgb[0].permute(1, 2, 0), cells / 255)
    close(bins[0], cells // 32 @ [64, 8, 1])


def test_the_mask_is_the_blob_that_the_box_is_on(backend, device):
    image = np.full((90, 120, 3), 20, np.uint8)
    image[34:50, 36:70] = image[12:18, 22:30] = 250
    _, bins, axes = view(image, device)
    colors, blank = torch.zeros(1, 2, 512, device=device), torch.zeros(1, 32, 32, device=device)
    colors[0, 0, 511] = colors[0, 1, 0] = 1
    mask = Mask.of(*segment(bins, colors, colors[:, 0], blank, blank, axes, prior=PRIOR))
    close(mask.extent[0] * 32, [8, 12, 25, 20], 0.01)
    blob, speck = 17 * 8, 4 * 3
    close(torch.cat([mask.area, mask.fill, mask.presence]), [blob / 1024, 2 / 3, 2 / 3], 1e-3)
    close(mask.leak, [(speck + 2) / (blob + speck + 2)], 1e-3)
    assert mask.stale == 0

    # Where the background model knows the same colour, the box shows nothing new.
    known = Mask.of(*segment(bins, colors, colors[:, 0], blank + 1, blank + 1, axes, prior=PRIOR))
    close(known.stale, [1.0], 1e-3)


def test_histograms_are_those_of_the_mask_and_the_ring(backend, device):
    _, bins, axes = view(texture(1), device)
    masks, old = np.random.default_rng(0).random((32, 32)), np.full((2, 512), 1 / 512)
    given = bins, tensor([masks], device), axes, tensor([old], device), tensor([[1, 0.25]], device)
    new = learn_colors(*given, levels=8, floor=0.0, spared=0.5)[0]
    box, ring = np.zeros((32, 32)), np.ones((32, 32))
    box[10:22, 12:20], ring[10:22, 12:20] = 1, 0
    for k, (weights, rate) in enumerate([(box * masks, 1), (ring * (1 - masks / 2), 0.25)]):
        seen = np.bincount(bins.cpu().flatten(), weights.flatten(), 512).reshape(8, 8, 8)
        for axis in range(3):
            seen = ndimage.convolve1d(seen, np.array([1, 4, 1]) / 6, axis, mode="nearest")
        close(new[k], old[k] + rate * (seen.flatten() / weights.sum() - old[k]))


@pytest.mark.parametrize("shift", [(0, 0), (0.6, -0.4), (-1, 0.8)])
def test_the_background_is_aligned_and_kept_under_the_target(shift, backend, device):
    ground = texture(2, blur=4.0)[..., :1].repeat(3, 2)
    before, _, axes = view(ground, device)
    moved = ndimage.shift(ground, (*shift[::-1], 0), order=3, mode="nearest")
    moved[30:54, 44:52] = 255, 0, 255
    model = torch.cat([before, torch.ones_like(before[:, :1])], 1)
    sources = torch.arange(32, device=device).expand(1, 2, 32)
    found = Subtraction(*subtract(view(moved, device)[0], model, sources, axes))
    close(found.motion[0, :2] * 2, shift, 0.1)
    assert found.same[0, 11:21, 13:15].max() == 0 and found.same[0, 11:21, 17:20].mean() > 0.8
    assert torch.equal(found.model[..., 10:22, 12:20], model[..., 10:22, 12:20])

    # A window that has moved by three cells knows nothing of the three that are new.
    ahead = Subtraction(
        *subtract(before.roll(-3, 3), model, sources + sources.new_tensor([[3], [0]]), axes)
    )
    assert not ahead.known[..., 29:].any() and ahead.same[..., :28].min() > 0.9


@pytest.mark.parametrize(("seed", "cells", "levels"), [(0, 32, 16), (1, 24, 10), (2, 17, 2)])
def test_the_twins_agree_on_awkward_boxes(seed, cells, levels):
    cpu, generator = torch.device("cpu"), torch.Generator().manual_seed(seed)
    frames = frames_of([texture(seed), texture(9, 40, 50)], [0, 1, 0, 0, 1], cpu)
    boxes = tensor(random_boxes(seed, 5, 1)[:, 0], cpu)
    windows = boxes + tensor([-20, -13, 9, 25], cpu)

    def rand(*shape):
        return torch.rand(5, *shape, generator=generator)

    rgb, bins = cell_colors(frames, windows, cells=cells, levels=levels)
    axes, colors = cell_axes(frames, boxes, windows, cells), rand(2, levels**3) ** 6 / 10
    model = torch.cat([rgb + (rand(3, cells, cells) - 0.5) / 20, rand(1, cells, cells)], 1)
    sources = torch.arange(cells) + (rand(2, 1) * 3).long() - 1
    known, same = rand(cells, cells), rand(cells, cells)
    some = torch.arange(5) % 2 == 1
    for call in (
        lambda: cell_colors(frames, windows, cells=cells, levels=levels)[0],
        lambda: cell_axes(frames, boxes, windows, cells),
        lambda: subtract(rgb, model, sources, axes),
        lambda: segment(bins, colors, colors[:, 0] * 2, known, same, axes, prior=PRIOR),
        lambda: subtract(rgb, model, (sources * 1.3).long() - 4, axes),
        lambda: cell_colors(frames, windows, some, cells=cells, levels=levels)[0],
        lambda: segment(bins, colors, colors[:, 0], known, same, axes, some, prior=PRIOR),
        lambda: learn_colors(
            bins, known, axes, colors, colors[:, :, 0] * 9, levels=levels, floor=0.3, spared=0.7
        ),
    ):
        plain = call()
        with using("numba"):
            torch.testing.assert_close(call(), plain, rtol=0, atol=1e-3)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_plain_background_that_the_model_knows_is_no_clutter(share, backend, device):
    """The foreground's histogram has a `share` of the background's one colour, as in grey video."""
    image = np.full((90, 120, 3), 20, np.uint8)
    image[34:50, 46:58] = 250
    _, bins, axes = view(image, device)
    colors = torch.zeros(1, 2, 512, device=device)
    colors[0, 0, 511], colors[0, 0, 0], colors[0, 1, 0] = 1 - share, share, 1
    same = (bins == 0).float()
    mask = Mask.of(*segment(bins, colors, colors[:, 0], same * 0 + 1, same, axes, prior=PRIOR))
    close(mask.extent[0] * 32, [13, 12, 19, 20], 0.1)
    close(mask.leak, [2 / (6 * 8 + 2)], 1e-2)
