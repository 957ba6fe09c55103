"""Background subtraction in a window that follows its target, under a camera that may pan."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputrack.ops.cells import Layout
from gputrack.ops.dispatch import op

# A cell matches within this much noise in 0..1, and this much misalignment in cells.
NOISE, SLACK = 0.025, 0.25
# The model learns from the cells that are this many mean sides clear of the box.
CLEARANCE = 0.08
# How fast a cell's confidence follows its matches, and the least that it keeps once it was seen.
RATE, SEEN = 0.15, 0.02
# While this share of the surroundings matches, what lies under the target is still believed.
STEADY = 0.7
# Holds the shift at 0 where the background has no texture.
DAMPING = 0.002


class Subtraction(NamedTuple):
    """How a view compares with the background model."""

    model: Tensor  # [T, 4, n, n], updated: RGB, and the confidence in it
    known: Tensor  # [T, n, n] in 0..1: the confidence in each cell, before this view
    same: Tensor  # [T, n, n] in 0..1: how well each cell matches
    motion: Tensor  # [T, 3]: the background's shift x, y in cells, and the share that matched


@op(lambda rgb, *_: 160 * rgb[0, 0].numel())
def subtract(
    rgb: Tensor, model: Tensor, sources: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Compare cells `rgb` [T, 3, n, n] with `model`, and learn; return `Subtraction`'s fields.

    `sources`, int64 [T, 2, n], names the model's column and row for each of the view's; one that
    is out of range is new. One robust Lucas-Kanade step takes out what is left of the camera's
    motion. Cells under the target's box, which `axes` places, keep what they showed before it came.
    """
    n, where = rgb.shape[-1], Layout.of(axes)
    held = sources.clamp(0, n - 1)
    index = (held[:, 1, :, None] * n + held[:, 0, None]).flatten(1)[:, None].expand(-1, 4, -1)
    covered = (held == sources)[:, 1, :, None] & (held == sources)[:, 0, None]
    moved = model.flatten(2).gather(2, index).view_as(model) * covered[:, None]
    before, known = moved[:, :3], moved[:, 3]
    free, residual = (where.beyond > CLEARANCE) * where.inside, rgb - before

    grey = pad(rgb.mean(1), (1, 1, 1, 1), mode="replicate")
    across, down = grey[:, 1:-1, 2:] - grey[:, 1:-1, :-2], grey[:, 2:, 1:-1] - grey[:, :-2, 1:-1]
    slopes = torch.stack([across, down], 1) / 2
    steep, error = slopes.square().sum(1), residual.mean(1)
    weight = free * (known > 0) * (known + 0.1) / (1 + error**2 / (4 * NOISE**2 + steep)) ** 2
    terms = torch.cat([slopes, error[:, None]], 1)
    sums = ((slopes * weight[:, None])[:, :, None] * terms[:, None]).flatten(3).sum(3)
    xx, xy, xe, _, yy, ye = sums.flatten(1).unbind(1)
    xx, yy = xx + DAMPING, yy + DAMPING
    shift = torch.stack([xy * ye - yy * xe, xy * xe - xx * ye], 1) / (xx * yy - xy * xy)[:, None]
    shift = shift.clamp(-1, 1)

    residual = residual + (slopes * shift[..., None, None]).sum(1, keepdim=True)
    # Close to a Gaussian of the residual, but exactly 0 for a plain mismatch.
    same = (1 - residual.square().mean(1) / (8 * (NOISE**2 + SLACK**2 * steep))).clamp(min=0)
    same = same.square().square()
    steady = ((free * known * same).sum((1, 2)) + 1) / ((free * known).sum((1, 2)) + 1)
    kept = torch.threshold(known * (steady / STEADY).clamp(max=1)[:, None, None], 1e-3, 0.0)
    confidence = (known + (same - known) * RATE).clamp(min=SEEN).where(free > 0, kept)
    # A trusted cell yields slowly, so that a passer-by does not become background.
    after = before + residual * (free * (1 - (known * 4).clamp(max=0.9)))[:, None]
    motion = torch.cat([shift, steady[:, None]], 1)
    return torch.cat([after, confidence[:, None]], 1), kept * where.inside, same, motion
