"""The kernels of `Foreground` against their definitions, in windows of awkward sizes."""

from functools import partial

import pytest
import torch

from gputrack.ops.background import subtract
from gputrack.ops.cells import cell_axes, cell_colors
from gputrack.ops.masks import Prior, learn_colors, segment
from tests.ops.support import tensor
from tests.triton.cases import scene
from tests.triton.test_twins import agree

PRIOR = Prior(2.6, -1.7, 1.8, -0.8, 2.4, 3e-4, 1e-4, 0.4)


def calls(device, cells, levels):
    """Three targets: the first wholly outside its picture, and the last across its border."""
    frames, _ = scene(device)
    boxes = [[-90.2, -70.7, -50.4, -40.1], [40.3, 30.6, 62.2, 61.1], [-6.3, 3.6, 32.2, 31.1]]
    boxes, generator = tensor(boxes, device), torch.Generator().manual_seed(cells)
    windows = boxes + tensor([-17.3, -11.1, 9.4, 16.2], device)

    def rand(*shape):
        return torch.rand(3, *shape, generator=generator).to(device)

    rgb, bins = cell_colors(frames, windows, cells=cells, levels=levels)
    axes, colors = cell_axes(frames, boxes, windows, cells), rand(2, levels**3) ** 3 / 10
    model = torch.cat([rgb + (rand(3, cells, cells) - 0.5) / 10, rand(1, cells, cells)], 1)
    model[:, 3] *= rand(cells, cells) > 0.1
    sources = torch.arange(cells, device=device) + (rand(2, 1) * 4).long() - 2
    known, same = rand(cells, cells), rand(cells, cells) ** 3
    rates = tensor([[1, 0.5], [0, 0.7], [0.4, 1]], device)
    active = rates[:, 0] == 0
    learn = partial(learn_colors, levels=levels, floor=0.3, spared=0.7)
    return [
        partial(cell_axes, frames, boxes, windows, cells),
        partial(cell_colors, frames, windows, cells=cells, levels=levels),
        partial(subtract, rgb, model, sources, axes),
        partial(segment, bins, colors, colors[:, 0] / 2, known, same, axes, prior=PRIOR),
        partial(learn, bins, known, axes, colors, rates),
        partial(cell_colors, frames, windows, active, cells=cells, levels=levels),
        partial(segment, bins, colors, colors[:, 0] / 2, known, same, axes, active, prior=PRIOR),
    ]


def _agree(device, cells, levels):
    for call in calls(device, cells, levels):
        agree(call, 5e-5)


@pytest.mark.parametrize(("cells", "levels"), [(16, 2), (19, 11)])
def test_the_twins_agree(run, cells, levels):
    run(_agree, cells, levels)
