"""Choosing one box from a Siamese network's response to a window."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputrack.filters.base import Estimate
from gputrack.ops.boxes import centers, iou, mean_side, sizes

# A cell's utility: the weights of nearness, the base filter's support and a neighbour's claim.
NEARNESS, _SUPPORT, _EXCLUSION = 0.5, 0.3, 0.6
# The deviation of nearness in target sides, and the cost of a change of scale and aspect.
_REACH, _RIGIDITY = 0.8, 0.14
# Under this IoU, two cells' boxes are on different objects.
_APART = 0.2


class Cell(NamedTuple):
    """The best box of each window. Tensors are [B] unless noted."""

    utility: Tensor  # its match, less the cost of its change of size, plus its prior
    match: Tensor
    boxes: Tensor  # [B, 4]


class Reading(NamedTuple):
    """All that `Fusion` takes from the network's windows. Tensors are [B] unless noted."""

    utility: Tensor  # of the best box; -inf where the network was not called
    match: Tensor  # of the best box
    at_base: Tensor  # the best match of a box on the same object as the base filter's
    distractor: Tensor  # the best match on another object than the best box's
    boxes: Tensor  # [B, 4]: the best

    @classmethod
    def blank(cls, boxes: Tensor) -> "Reading":
        """Return the reading of windows around `boxes` [B, 4] that were not searched."""
        zero = torch.zeros_like(boxes[:, 0])
        return cls(zero - torch.inf, zero, zero, zero, boxes)

    @classmethod
    def unpacked(cls, rows: Tensor) -> "Reading":
        """Undo `packed`."""
        return cls._make((*rows[:, :-4].unbind(1), rows[:, -4:]))

    def packed(self) -> Tensor:
        """Return [B, 8], so that one operation can scatter or select all fields."""
        return torch.cat([torch.stack(self[:-1], 1), self.boxes], 1)


def placement(
    cells: Tensor, rows: Tensor, expected: Tensor, others: Tensor, base: Estimate
) -> Tensor:
    """Rate the boxes [B, N, 4] in the windows of the targets `rows` [B], by all but the network."""
    belief = base.scores * base.seen
    ours = iou(cells, base.boxes[rows, None]) * belief[rows, None]
    claims = belief[others] * (others != rows[:, None])
    theirs = (iou(cells[:, :, None], base.boxes[others][:, None]) * claims[:, None]).amax(2)
    near = nearness(cells, expected[rows]).maximum(ours)
    return near * NEARNESS + ours * _SUPPORT - (theirs - ours).clamp(min=0) * _EXCLUSION


def nearness(cells: Tensor, boxes: Tensor) -> Tensor:
    """Return [B, N] in 0..1: a Gaussian of the distance from boxes [B, 4] to cells [B, N, 4]."""
    offsets = (centers(cells) - centers(boxes)[:, None]) / mean_side(boxes)[:, None, None]
    return (offsets.square().sum(2) * (-0.5 / _REACH**2)).exp()


def best(matches: Tensor, cells: Tensor, prior: Tensor, windows: Tensor) -> Cell:
    """Choose one of the boxes `cells` [B, N, 4], by `matches` and `prior` [B, N].

    As in SiamRPN (Li et al. 2018), a box loses by its change of scale and aspect from the
    window's box [B, 4].
    """
    width, height = (sizes(cells) / sizes(windows)[:, None]).log().unbind(2)
    change = ((width + height).abs() / 2 + (width - height).abs()).exp()
    rated = matches.clamp(min=0) * ((1 - change) * _RIGIDITY).exp()
    utility, cell = (rated + prior).max(1, keepdim=True)
    boxes = cells.take_along_dim(cell[..., None], 1)[:, 0]
    return Cell(utility[:, 0], matches.gather(1, cell)[:, 0], boxes)


def distractor(matches: Tensor, cells: Tensor, chosen: Tensor) -> Tensor:
    """Return [B] in -1..1: the best of `matches` [B, N] on another object than `chosen` [B, 4]."""
    return matches.where(iou(cells, chosen[:, None]) < _APART, -1.0).amax(1).clamp(-1, 1)
