"""What lay around and under a target before it came: a background model that moves with it."""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from gputrack.ops.background import CLEARANCE, Subtraction, subtract
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.cells import Layout
from gputrack.ops.tensors import constant

# The confidence in the first view, which may show passers-by.
_FIRST = 0.3
# How fast the camera's motion is learnt, and the share of matching cells that it needs.
_PAN_RATE, _PAN_STEADY = 0.6, 0.5
# The window keeps its size, and so its cells, until it is wrong by this much in log size.
_TOLERANCE = 0.15


class BackgroundModel(TypedDict):
    """The background in a window of n x n cells."""

    background: Tensor  # [T, 4, n, n]: RGB, and the confidence in it
    window: Tensor  # [T, 4] where it lay in the last frame
    pan: Tensor  # [T, 2]: its motion in pixels a step


class Placement(NamedTuple):
    """This step's window."""

    window: Tensor  # [T, 4]
    sources: Tensor  # int64 [T, 2, n]: the model's column and row under each of its own


def first_background(rgb: Tensor, windows: Tensor, axes: Tensor) -> BackgroundModel:
    """Start from the cells `rgb` [T, 3, n, n] of `windows`; what the box hides is unknown."""
    where = Layout.of(axes)
    known = (where.beyond > CLEARANCE) * where.inside * _FIRST
    pan = torch.zeros_like(windows[:, :2])
    return {"background": torch.cat([rgb, known[:, None]], 1), "window": windows, "pan": pan}


def place(model: BackgroundModel, center: Tensor, size: Tensor) -> Placement:
    """Put a window of about `size` at about `center`, both [T, 2].

    It moves with the camera and by whole cells, so the model is never blurred by resampling.
    """
    cells = model["background"].shape[-1]
    before, old = centers(model["window"]) + model["pan"], sizes(model["window"])
    size = old.where(((size / old).log().abs() < _TOLERANCE).all(1, keepdim=True), size)
    steps = ((center - before) / old * cells).round()
    offsets = constant(tuple(i + 0.5 - cells / 2 for i in range(cells)), size.device)
    sources = (offsets * (size / old)[..., None] + (steps + cells / 2)[..., None]).floor().long()
    return Placement(around(before + steps * old / cells, size), sources)


def compare(model: BackgroundModel, at: Placement, rgb: Tensor, axes: Tensor) -> Subtraction:
    """Subtract the background from the cells `rgb` [T, 3, n, n]."""
    return Subtraction(*subtract(rgb, model["background"], at.sources, axes))


def updated(model: BackgroundModel, window: Tensor, found: Subtraction) -> BackgroundModel:
    """Return the model after the comparison in `window` [T, 4], with the camera's motion."""
    cells = found.model.shape[-1]
    shift, steady = found.motion[:, :2] * sizes(window) / cells, found.motion[:, 2:]
    pan = (model["pan"] + shift * _PAN_RATE) * (steady / _PAN_STEADY).clamp(max=1)
    return {"background": found.model, "window": window + shift.tile(2), "pan": pan}
