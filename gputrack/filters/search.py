"""Where to look for a target that does not show where it was expected."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gputrack import limits
from gputrack.filters.base import Step
from gputrack.ops.boxes import sizes
from gputrack.ops.tensors import constant
from gputrack.parts import Part, count, number

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_WIDEST = 8.0


@dataclass(frozen=True, kw_only=True)
class Search(Part):
    """A target whose match is under `search_below` of its usual one gets `windows` more windows.

    They lie on a ring that turns at every step, and whose radius can grow by `widening` times its
    first length in a second. When more than `searches` targets of a stream are in doubt, that
    many are drawn on average, so that a blackout costs little more than an ordinary step.
    """

    windows: int = count(3, 0, 16)
    search_below: float = number(0.65, 0, 1)
    widening: float = number(4.0)
    searches: int = count(16, 0, limits.TARGETS)

    def places(self, expected: Tensor, doubt: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Expected centres [T, 2] and seconds of `doubt` [T] -> centres [T, 1 + windows, 2].

        Also returns bool [T, 1 + windows]: which to look at. The first is always the expected one.
        """
        draws, frames, weak = step.noise.uniform(5, self.windows + 1), step.frames, doubt > 0
        waiting = doubt.new_zeros(frames.count).index_add_(0, frames.slots, weak.float())
        chosen = weak & (draws[:, 0] * waiting[frames.slots] < self.searches)

        turns = tuple(2 * math.pi * k / max(self.windows, 1) for k in range(-1, self.windows))
        angle = constant(turns, doubt.device) + step.noise.age[:, None] % 1024 * _GOLDEN_ANGLE
        ring = torch.view_as_real(torch.polar(self._radius(doubt, draws), angle))
        reach = sizes(step.boxes).mul(0.35).add(step.side[:, None])
        first = constant((True,) + (False,) * self.windows, doubt.device, torch.bool)
        return torch.addcmul(expected[:, None], ring, reach[:, None]), chosen[:, None] | first

    def _radius(self, doubt: Tensor, draws: Tensor) -> Tensor:
        growth = (doubt[:, None] * self.widening).clamp(max=_WIDEST)
        return (growth * draws + 1) * constant((0.0,) + (1.0,) * self.windows, doubt.device)
