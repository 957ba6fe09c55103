"""Where to look for a target that does not show where it was expected."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gputrack.base import limits
from gputrack.base.parts import Part, count, number
from gputrack.filters.base import Step
from gputrack.ops.boxes import sizes
from gputrack.ops.fusing import fused
from gputrack.ops.noise import Purpose
from gputrack.ops.tensors import constant

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_WIDEST = 8.0
# A target that moves more sides than this in a step would leave its window by turning back.
_SWIFT = 0.25
# A distractor of this strength keeps a window, lest it come back as a stranger.
_WATCH = 0.5


@dataclass(frozen=True, kw_only=True)
class Search(Part):
    """More search windows for a target whose match is weak, on a ring that turns at every step.

    A swift target gets them too, with one where it would be after a bounce.

    Args:
        windows: How many.
        search_below: The match, against the target's usual one, under which it is weak.
        widening: How many of its first lengths the ring's radius can grow in a second.
        searches: When more targets of a stream ask, this many are drawn on average, so that a
            blackout costs little more than an ordinary step.
    """

    windows: int = count(3, 0, 16)
    search_below: float = number(0.65, 0, 1)
    widening: float = number(4.0)
    searches: int = count(16, 0, limits.TARGETS)

    @fused
    def asking(self, move: Tensor, doubt: Tensor, step: Step) -> Tensor:
        """Return [T]: 1 for a target that asks for more windows, or 0. See `places`."""
        return ((doubt > 0) | (move.norm(dim=1) > step.side * _SWIFT)).float()

    def granted(self, asking: Tensor, queue: Tensor, step: Step) -> Tensor:
        """Keep `searches` a stream on average, as bool [T]. `queue` is what `waiting` returns."""
        draws = step.noise.uniform(Purpose.SEARCH, 1)[:, 0]
        return (asking > 0) & (draws * queue[step.frames.slots] < self.searches)

    def places(
        self,
        expected: Tensor,
        move: Tensor,
        rival: Tensor,
        doubt: Tensor,
        step: Step,
        queue: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the windows' centres [T, 1 + windows, 2], and bool for which to look at.

        `expected` [T, P, 2] has the target's place, which is always the first window's, and then
        that of a distractor of strength `rival` [T]. `move` [T, 2] led there, and the match
        has been weak for `doubt` [T] seconds. A `fused` caller gives the `queue` of `granted`.
        """
        draws, unsure = step.noise.uniform(Purpose.SEARCH, self.windows + 1), doubt > 0
        asking = self.asking(move, doubt, step)
        chosen = self.granted(asking, waiting(asking, step) if queue is None else queue, step)

        turns = tuple(2 * math.pi * k / max(self.windows, 1) for k in range(-1, self.windows))
        angle = constant(turns, doubt.device) + step.noise.age[:, None] % 1024 * GOLDEN_ANGLE
        ring = torch.stack([angle.cos(), angle.sin()], 2) * self._radius(doubt, draws)[..., None]
        reach = sizes(step.boxes).mul(0.35).add(step.side[:, None])
        middles = torch.addcmul(expected[:, :1], ring, reach[:, None])
        bounced = expected[:, :1].sub(move[:, None], alpha=2)
        middles = bounced.where(~unsure[:, None, None] & self._only(1, doubt)[:, None], middles)
        watched = (rival[:, None, None] > _WATCH) & self._only(2, doubt)[:, None]
        return expected[:, 1:2].where(watched, middles), chosen[:, None] | self._only(0, doubt)

    def _only(self, window: int, like: Tensor) -> Tensor:
        flags = tuple(k == window for k in range(1 + self.windows))
        return constant(flags, like.device, torch.bool)

    def _radius(self, doubt: Tensor, draws: Tensor) -> Tensor:
        growth = (doubt[:, None] * self.widening).clamp(max=_WIDEST)
        return (growth * draws + 1) * constant((0.0,) + (1.0,) * self.windows, doubt.device)


def waiting(asking: Tensor, step: Step) -> Tensor:
    """Add up `asking` [T] for each of the step's pictures."""
    return asking.new_zeros(step.frames.count).index_add_(0, step.frames.slots, asking)
