"""Which windows `Fusion` sends through its network in a step, and what it reads from them."""

from typing import cast

import torch
from torch import Tensor

from gputrack.base.parts import State
from gputrack.cues.siamese import Siamese, SiameseModel
from gputrack.filters import responses
from gputrack.filters.base import Estimate, Step
from gputrack.filters.budget import grant
from gputrack.filters.network_track import DISPUTE, Lead
from gputrack.filters.responses import Reading
from gputrack.filters.soft import ramp
from gputrack.ops.boxes import around, centers, iou, sizes

REST = 0.3
"""Seconds from a matched detection to the next call."""

_CPU_CALLS, _GPU_CALLS = 22, 256
# A doubtful target's wait for a call counts this many times, and a lost one's.
_DOUBTFUL, _LOST = 8.0, 0.5
# Under this IoU with the network's box, the base filter's is elsewhere and needs its own window.
_ELSEWHERE = 0.1


def priorities(
    own: Lead, base: Estimate, expected: Tensor, sure_above: float, step: Step
) -> Tensor:
    """Return [T, 2]: the claims on a window around `expected` [T, 4], and around the base's box."""
    overlap = iou(expected, base.boxes)
    settled = base.seen & (overlap > DISPUTE) & (own["network_match"] > sure_above)
    weight = torch.full_like(overlap, _DOUBTFUL).masked_fill(settled, 1.0)
    waited = own["since_call"] + step.dt
    due = (waited > 0) & (own["network_trust"] > 0)
    urgency = waited * weight.masked_fill(step.lost, _LOST) * due
    return torch.stack([urgency, urgency * (base.seen & (overlap < _ELSEWHERE))], 1)


def ask(
    cue: Siamese,
    model: SiameseModel,
    requests: Tensor,
    calls: int | None,
    own: Lead,
    base: Estimate,
    expected: Tensor,
    others: Tensor,
    step: Step,
) -> Reading:
    """Run the network on the most urgent windows, and return each target's better reading.

    Args:
        cue: The network.
        model: Its templates.
        requests: [T, 2], as `priorities` gives them.
        calls: The budget of one stream, or None for the device's default.
        own: The state from the last step.
        base: The base filter's estimate in this one.
        expected: [T, 4]: the network's predicted boxes.
        others: int64 [T, K]: each target's neighbours.
        step: The step.
    """
    budget = calls or (_CPU_CALLS if expected.is_cpu else _GPU_CALLS)
    jobs, granted = grant(requests, step.frames, budget)
    table = Reading.blank(expected.repeat_interleave(2, 0)).packed()
    if expected.is_cpu:
        # Here it costs no wait to leave out the rows that only fill the batch.
        jobs, granted = jobs[granted], granted[granted]
    if len(jobs):
        rows = jobs // 2
        windows = torch.stack([expected, base.boxes], 1).flatten(0, 1)[jobs]
        some = cast(SiameseModel, {k: v[rows] for k, v in cast(State, model).items()})
        logits, cells = cue.search(some, step.frames[rows], windows)
        cells = around(centers(cells), sizes(cells) * own["network_bias"][rows, None])
        prior = responses.placement(cells, rows, expected, others[rows], base)
        matches = logits / own["first_logit"][rows, None]
        best = responses.best(matches, cells, prior, windows)
        same = ramp(iou(cells, base.boxes[rows, None]), _ELSEWHERE, DISPUTE)
        at_base = (matches * same).amax(1) * granted
        utility = best.utility.masked_fill(~granted, -torch.inf)
        distractor = responses.distractor(matches, cells, best.boxes)
        table[jobs] = Reading(utility, best.match, at_base, distractor, best.boxes).packed()
    near, far = table[0::2], table[1::2]
    first, second = Reading.unpacked(near), Reading.unpacked(far)
    won = Reading.unpacked(near.where((first.utility >= second.utility)[:, None], far))
    boxes = won.boxes.where(won.utility[:, None].isfinite(), expected)
    # A far box that the budget left out has not been denied.
    unasked = (requests[:, 1] > 0) & second.utility.isinf()
    at_base = first.at_base.maximum(second.at_base).clamp(0, 1)
    return won._replace(boxes=boxes, at_base=at_base.where(~unasked, own["base_match"]))
