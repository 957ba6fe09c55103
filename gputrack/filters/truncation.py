"""Targets whose first box is cut by the frame's edge, and which then come further into view.

The cues have learnt only the part that showed, and go on following that. The reported box keeps
its cut side on the frame's edge for as long as the mask reaches there.
"""

from typing import TypedDict

import torch
from torch import Tensor

from gputrack.ops.boxes import sizes
from gputrack.ops.tensors import constant

# In the box's width or height: how near the frame's edge a first box is cut by it, and a mask
# reaches it, and how far a side may be from it without the mask before it lets go.
_CUT, _REACHES, _RELEASE = 0.03, 0.1, 0.05
# The mask's window ends before this many of the box's widths or heights.
_LONGEST = 1.5
_OUTWARDS = (-1.0, -1.0, 1.0, 1.0)


class Truncation(TypedDict):
    """[T, 4] each, for the left, top, right and bottom side of the box that the cues follow."""

    truncated: Tensor  # 1 while the target goes on beyond the frame's edge there, or 0
    overhang: Tensor  # how much of it has come into view there, in the box's width or height


def at_start(boxes: Tensor, frame: Tensor) -> Truncation:
    """Return the state of new targets in `boxes` [T, 4], in frames of the sizes `frame` [T, 2]."""
    gaps = edge_gaps(boxes, frame) / sizes(boxes).tile(2)
    return Truncation(truncated=(gaps.abs() < _CUT).float(), overhang=torch.zeros_like(boxes))


def entered(
    old: Truncation, boxes: Tensor, masks: Tensor, followed: Tensor, frame: Tensor
) -> Truncation:
    """Update the state, for the targets' `boxes` and their `masks`' extents, both [T, 4].

    A target that is not `followed`, bool [T], is no longer taken to be entering.
    """
    size, overhang = sizes(boxes).tile(2), old["overhang"]
    reaches = edge_gaps(masks, frame) < size * _REACHES
    gaps = (edge_gaps(boxes, frame) / size - overhang).clamp(min=0)
    holds = (reaches | (gaps < _RELEASE)) & (overhang < _LONGEST) & followed[:, None]
    truncated = old["truncated"] * holds
    return Truncation(truncated=truncated, overhang=overhang + gaps * truncated * reaches)


def widened(margins: Tensor, overhang: Tensor) -> Tensor:
    """Return `margins` [T, 4], signed as x1, y1, x2, y2 move, that take in the `overhang`."""
    outwards = constant(_OUTWARDS, margins.device)
    return ((margins * outwards).maximum(overhang) * outwards).where(overhang > 0, margins)


def edge_gaps(boxes: Tensor, frame: Tensor) -> Tensor:
    """Return [T, 4]: the pixels between each side of `boxes` and its edge of the frame."""
    return torch.cat([boxes[:, :2], frame - boxes[:, 2:]], 1)
