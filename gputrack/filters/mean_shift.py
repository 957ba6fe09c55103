"""Comaniciu's kernel tracker: one hypothesis a target, climbed to at three sizes."""

from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from gputrack.base.parts import choice, number
from gputrack.filters.base import Estimate, Evidence, Filter, Step
from gputrack.filters.motion import confine, smoothed, to_boxes, to_pose
from gputrack.filters.ring import Ring, RingState, check_ring, scaled
from gputrack.filters.weighing import identify, local_maxima
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.climb import pick
from gputrack.ops.tensors import constant

_CROSS = ((0.0, 0.0), (-0.5, 0.0), (0.0, -0.5), (0.5, 0.0), (0.0, 0.5))


class _Optional(TypedDict, total=False):
    covariance: Tensor  # [T, 3, 2], with a Kalman filter


class Mode(RingState, _Optional):
    """A kernel tracker's state: the one mode of the likelihood that it follows."""

    boxes: Tensor  # [T, 4]
    velocities: Tensor  # [T, 2]
    usual: Tensor  # [T]: the target's usual similarity


@dataclass(frozen=True, kw_only=True)
class MeanShift(Filter[Mode, Mode]):
    """Climbs from the last box, at its size and at `scale_step` less and more (section 4.3).

    The best of the three gives the place, and the size moves towards it.

    Args:
        scale_step: Delta h over h.
        scale_rate: The gamma of (14).
        scale_margin: By how much of the full range of scores another size must win; 0 is the
            paper's rule.
        scale_by: "Best" is by the cues' "likelihood", or by the sum of their scores, each
            "normalized" to 0..1 over the candidates (section 6.3).
        seen_above: The share of its usual similarity under which a target is out of view.
        learn_above: The share of it over which the cues learn.
        ring: Corrects the size after that. The paper has none.
    """

    scale_step: float = number(0.1, 0, 0.9)
    scale_rate: float = number(0.1, 0, 1)
    scale_margin: float = number(0.01, 0, 1)
    scale_by: str = choice("likelihood", "normalized")
    seen_above: float = number(0.5, 0, 1)
    learn_above: float = number(0.85, 0, 1)
    ring: Ring | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ring(self.ring)

    def start(self, evidence: Evidence, boxes: Tensor) -> Mode:
        evidence.observe(boxes[:, None])
        usual = identify(evidence, boxes[:, None])[:, 0]
        state = Mode(boxes=boxes, velocities=torch.zeros_like(boxes[:, :2]), usual=0.9 * usual)
        return {**state, **self.ring.start(evidence.frames, boxes)} if self.ring else state

    def predict(self, state: Mode, evidence: Evidence, step: Step) -> Mode:
        """There is no motion model: the search starts at the last box."""
        return state

    def measure(self, state: Mode, evidence: Evidence, step: Step) -> tuple[Mode, Estimate]:
        """Climb to the nearest mode, and adapt the size."""
        expected = state["boxes"]
        evidence.observe(expected[:, None])
        best = self._localize(evidence, expected)
        size = sizes(expected).lerp(sizes(best), self.scale_rate)  # (14)
        cross = centers(best)[:, None] + constant(_CROSS, best.device) * size[:, None]
        surface = identify(evidence, around(cross, size[:, None]))

        own, usual = surface[:, 0], state["usual"]
        seen, learn = own > self.seen_above * usual, own > self.learn_above * usual
        found = around(cross[:, 0], torch.where(seen[:, None], size, sizes(expected)))
        if self.ring:
            found = scaled(found, self.ring.rescale(state, step, found, seen).exp()[:, None])
            state = {**state, **self.ring.adapt(state, step, found, seen)}
        state, variances = self._update(state, found, peak_variances(surface, size / 2), seen, step)
        state = state | {
            "boxes": _within(state["boxes"], step.frames.sizes),
            "usual": usual.lerp(own, seen * 0.02),
        }
        scores = (own / usual.clamp(min=1e-3)).clamp(max=1)
        covariances = torch.diag_embed(variances)
        return state, Estimate(
            state["boxes"], state["velocities"], covariances, scores, seen, seen & learn
        )

    def correct(self, state: Mode, boxes: Tensor, velocities: Tensor, rows: Tensor) -> Mode:
        return state | {
            "boxes": torch.where(rows[:, None], boxes, state["boxes"]),
            "velocities": torch.where(rows[:, None], velocities, state["velocities"]),
        }

    def _update(
        self, state: Mode, found: Tensor, variances: Tensor, seen: Tensor, step: Step
    ) -> tuple[Mode, Tensor]:
        """Take in boxes [T, 4] with variances [T, 2]; return the state and its own variances."""
        moved = centers(found) - centers(state["boxes"])
        velocities = smoothed(state["velocities"], moved, step.dt)
        return state | {"boxes": found, "velocities": velocities}, variances

    def _localize(self, evidence: Evidence, boxes: Tensor) -> Tensor:
        """Boxes [T, 4] -> the best box [T, 4] that the cues climb to from three bandwidths."""
        factors = constant(((1.0,), (1 - self.scale_step,), (1 + self.scale_step,)), boxes.device)
        found = local_maxima(
            evidence, around(centers(boxes)[:, None], sizes(boxes)[:, None] * factors)
        )
        candidates = torch.cat(found, 1)
        scores = torch.stack([cue.score(m, evidence.frames, candidates) for cue, m in evidence])
        if self.scale_by == "normalized":
            low, high = scores.aminmax(dim=2, keepdim=True)
            merit = ((scores - low) / (high - low).clamp(min=1e-3)).mean(0)
        else:
            merit = scores.sum(0) / sum(cue.sharpness for cue in evidence.cues)
        # Even at a margin of 0, rounding must not decide between equal scores.
        bonus = constant((self.scale_margin + 1e-5, 0.0, 0.0) * len(found), boxes.device)
        return pick(candidates, merit + bonus)


def peak_variances(surface: Tensor, reach: Tensor) -> Tensor:
    """Fit a scaled Gaussian to three points on each axis (section 6.2); return variances [T, 2].

    `surface` [T, 5] holds the similarity at the peak, and `reach` [T, 2] pixels to its left, top,
    right and bottom. Where there is no peak, the deviation is ten times the reach.
    """
    logs = surface.clamp(min=1e-3).log()
    return reach.square() / (2 * logs[:, :1] - logs[:, 1:3] - logs[:, 3:]).clamp(min=0.01)


def _within(boxes: Tensor, frame: Tensor) -> Tensor:
    """Keep boxes [T, 4] centred in frames [T, 2]. The others are not even rounded."""
    pose = to_pose(boxes[:, None])
    kept = confine(pose, frame)
    return torch.where((kept == pose).all(1), boxes, to_boxes(kept)[:, 0])
