"""The peaks that the cues propose to `Hypotheses`: finding them, rating them, and taking one."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gputrack.cues.ratio import log_ratio
from gputrack.filters import exclusion
from gputrack.filters.base import Evidence, Step
from gputrack.filters.distractors import suspicion
from gputrack.filters.peaks import Prediction, inside
from gputrack.filters.search import Search, waiting
from gputrack.filters.soft import ramp
from gputrack.filters.verification import UNKNOWN
from gputrack.filters.weighing import local_maxima
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.climb import pick
from gputrack.ops.fusing import fused

# However far a candidate is, its place costs no more than this: cameras jerk.
_FARTHEST = 0.6
# But a leap costs this much more for each side beyond a stride, up to one side.
_LEAP, _STRIDE = 0.4, 0.7
# The covered share from which a place counts as taken.
_OVERLAP = 0.3
# In a dispute over a place, a target that is surely lost has this much less of a log match.
_SENIORITY = 0.4
_IMPOSSIBLE = -9.0


class Weights(NamedTuple):
    """The settings of `Hypotheses` that rate a peak, and the sum of the cues' sharpness."""

    prior: float
    lookalikes: float
    exclusion: float
    sharpness: float


class Candidates(NamedTuple):
    """The N peaks of each target's response maps."""

    centers: Tensor  # [T, N, 2]
    boxes: Tensor  # [T, N, 4]
    valid: Tensor  # bool [T, N]
    matches: Tensor  # [T, N] logarithms
    posteriors: Tensor  # [T, N] logarithms: the match, less the motion and distractor costs
    distractor: Tensor  # [T, N]: the match of the known distractor that a peak is, or 0


class Choice(NamedTuple):
    """The box that each target takes in a step. Tensors are [T] unless noted."""

    boxes: Tensor  # [T, 4]
    match: Tensor
    posterior: Tensor
    clear: Tensor  # the share that no other target has a better right to
    similarity: Tensor  # to the gallery
    redetected: Tensor  # bool: found by colour, and not by a peak
    overruled: Tensor  # bool: put there by a mask that leads


def find(
    search: Search, weights: Weights, prior: Prediction, evidence: Evidence, step: Step
) -> tuple[Candidates, Choice]:
    """Let the cues observe; rate their peaks, also by motion, distractors and exclusion."""
    asking = search.asking(prior.move, prior.state["weak_for"], step)
    windows, active = _windows(search, prior, waiting(asking, step), step)
    evidence.observe(windows, active)
    offers = [p for cue, model in evidence if (p := cue.propose(model)) is not None]
    climbed = evidence.locate(windows[:, :1]) if offers else []
    offers = offers or [centers(found)[:, :, None] for found in local_maxima(evidence, windows)]
    places, boxes, valid = _gathered(offers, climbed, active, step)
    peaks, best = _rated(weights, places, boxes, valid, evidence.score(boxes), prior, step)
    others = exclusion.nearest(best, step.frames.slots) if weights.exclusion else None
    return _chosen(weights, peaks, others, prior.state["score"])


@fused
def _windows(search: Search, prior: Prediction, queue: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    rival, doubt = prior.state["matches"][:, 1], prior.state["weak_for"]
    middles, active = search.places(prior.centers, prior.move, rival, doubt, step, queue)
    return around(inside(middles, step), sizes(step.boxes)[:, None]), active


@fused
def _gathered(
    offers: list[Tensor], climbed: list[Tensor], active: Tensor, step: Step
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the candidates' centres [T, N, 2] and boxes [T, N, 4], and which count, bool [T, N].

    They are all peaks of the expected window, the places to which cues such as flow lead from it,
    and the best peak of each other window.
    """
    parts = [*(offer[:, 0] for offer in offers), *map(centers, climbed), offers[0][:, 1:, 0]]
    places = inside(torch.cat(parts, 1), step)
    valid = pad(active, (places.shape[1] - active.shape[1], 0), value=True)
    return places, around(places, sizes(step.boxes)[:, None]), valid


@fused
def _rated(
    weights: Weights,
    places: Tensor,
    boxes: Tensor,
    valid: Tensor,
    scores: Tensor,
    prior: Prediction,
    step: Step,
) -> tuple[Candidates, Tensor]:
    """Return the candidates before exclusion, and the centre [T, 2] of each target's best."""
    matches = log_ratio(scores, weights.sharpness)
    offsets = (places[:, :, None] - prior.centers[:, None]) / step.side[:, None, None, None]
    squared = offsets.square().sum(3)
    distractor = suspicion(squared, prior.state["matches"][:, 1:])
    posteriors = matches - _cost(squared[..., 0], prior.variance, weights.prior)
    posteriors = (posteriors - distractor * weights.lookalikes).where(valid, _IMPOSSIBLE)
    peaks = Candidates(places, boxes, valid, matches, posteriors, distractor)
    return peaks, centers(pick(boxes, posteriors))


def _cost(squared: Tensor, variance: Tensor, weight: float) -> Tensor:
    """Squared distances [T, N] from the prediction and its variance [T], in sides -> [T, N]."""
    cost = ((squared / variance[:, None]).log1p() * weight).clamp(max=_FARTHEST)
    return cost + (squared.sqrt() - _STRIDE).clamp(0, 1) * _LEAP


@fused
def _chosen(
    weights: Weights, peaks: Candidates, others: Tensor | None, belief: Tensor
) -> tuple[Candidates, Choice]:
    """Charge for what the neighbours `others` [T, K] have taken, and take the best of the rest.

    Between like matches, a place goes to the target with the higher `belief` [T]. A lost target
    pays twice as much, since no motion prior keeps it off a twin that another target holds.
    """
    taken = torch.zeros_like(peaks.matches)
    if others is not None:
        # A match above the target's usual one earns no better right.
        rights = peaks.posteriors.clamp(max=0) + (belief[:, None] - 1) * _SENIORITY
        taken = exclusion.taken(peaks.boxes, rights, others)
    cost = ramp(taken, _OVERLAP) * weights.exclusion * (2 - belief[:, None])
    matches = peaks.matches - cost
    posterior, best = (peaks.posteriors - cost).max(1, keepdim=True)
    match = matches.gather(1, best)[:, 0]
    never = torch.zeros_like(match, dtype=torch.bool)
    return peaks._replace(matches=matches), Choice(
        peaks.boxes.take_along_dim(best[..., None], 1)[:, 0],
        match.exp(),
        posterior[:, 0].exp(),
        1 - taken.gather(1, best)[:, 0],
        torch.full_like(match, UNKNOWN),
        never,
        never,
    )
