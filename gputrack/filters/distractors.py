"""Distractors: what looks like a target but cannot be it, having been seen beside it."""

import torch
from torch import Tensor

from gputrack.filters.base import Step
from gputrack.filters.peaks import Prediction
from gputrack.ops.boxes import centers

# In target sides: how near a candidate must be to a distractor to be it, and how far from the
# target to be something else.
_SAME, _APART = 0.5, 0.5
# Seconds over which a distractor is forgotten, so that a mistaken one does not bar the target.
_MEMORY = 3.0


def suspicion(squared: Tensor, strengths: Tensor) -> Tensor:
    """Return [T, N]: the strength of the distractor that each candidate is, or 0.

    `squared` [T, N, 1 + L] are distances in sides, squared, from where the target is expected and
    then from where its distractors of `strengths` [T, L] are.
    """
    same = squared[..., 1:] < squared[..., :1].clamp(max=_SAME**2)
    return (same * strengths[:, None]).amax(2)


def suspected(boxes: Tensor, prior: Prediction, step: Step) -> Tensor:
    """Return [T]: the strength of the distractor that each of `boxes` [T, 4] is on, or 0."""
    offsets = (centers(boxes)[:, None] - prior.centers) / step.side[:, None, None]
    return suspicion(offsets.square().sum(2)[:, None], prior.state["matches"][:, 1:])[:, 0]


def remember(
    old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor], target: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """Keep the L strongest of the `old` and `new` places [T, *, 2] and strengths [T, *].

    None may be on the `target` [T, 1, 2]. An old one fades, so that its new sighting ousts it.
    """
    places = torch.cat([old[0], new[0]], 1)
    apart = (places - target).norm(dim=2) > step.side[:, None] * _APART
    strengths = torch.cat([old[1] * 0.9, new[1]], 1) * apart * (step.dt[:, None] / -_MEMORY).exp()
    strengths, order = strengths.sort(dim=1, descending=True, stable=True)
    kept = old[1].shape[1]
    return places.gather(1, order[:, :kept, None].expand(-1, -1, 2)), strengths[:, :kept]
