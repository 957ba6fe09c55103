"""Finding a target again by its colours, nearby or anywhere in the frame."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from gputrack.cues.foreground import Blob, Foreground, ForegroundModel, Outline
from gputrack.filters import exclusion
from gputrack.filters.base import Evidence, Step
from gputrack.filters.candidates import Choice
from gputrack.filters.distractors import suspected
from gputrack.filters.peaks import Prediction
from gputrack.filters.search import GOLDEN_ANGLE, Search, waiting
from gputrack.filters.soft import ramp
from gputrack.filters.verification import AWAY, DOUBTED, MISTAKEN, UNKNOWN
from gputrack.filters.vetoes import within_reach
from gputrack.ops.boxes import around, centers, intersection, sizes
from gputrack.ops.fusing import fused
from gputrack.ops.tensors import constant, kept, known_zero

VIVID = 0.3
"""Only a target whose first box a search by colour found this well is ever searched for."""

# Under this share of its first colours, a target is as good as lost.
_FADED = 0.6
# A target whose box is worth less than this is searched for.
_SOUGHT = 0.5
# The probes of one search, and the steps after which their pattern repeats.
_PROBES, _PERIOD = 96, 512
# The nearby probes reach this many sides, and each side costs this much of a log match.
_REACH, _COST = 2.5, 0.1
_RADII = tuple(((k + 0.5) / _PROBES) ** 0.75 * _REACH for k in range(_PROBES))
_COSTS = tuple(radius * _COST for radius in _RADII)
# Roberts's R2 sequence, which covers a frame evenly however many of its points are taken.
_PLASTIC = 1.324717957244746
_R2 = (1 / _PLASTIC, 1 / _PLASTIC**2)
# The match of a perfect blob, and the clutter and similarity at which its doubts begin and end.
_BEST, _CLEAN, _UNLIKE = 0.8, 0.05, 0.5
# The change of log area that is free. A second out of view allows three times as much.
_GROWTH = 0.4
# A blob with this share in the predicted box, that has lost this much of its log area, is what an
# occluder leaves in view. A box that took it would shrink, and not know its target afterwards.
_WITHIN, _WANING = 0.7, 0.2
# For that, the predicted box counts as this many times as wide and high, since it drifts.
_DRIFT = 1.4
# A blob that has lost as much is such a part anywhere, if one side has shrunk to this share against
# the other, and that one has not grown by this factor as it would in a turn.
_CUT, _TURNED = 0.65, 1.25
# A blob within this share of the target's size from the frame's edge touches it.
_EDGE = 0.1
# A target that is held searches the frame for others of its colours: once in so many steps while
# it is under this age, and then once in that many.
_OFTEN, _NEW, _SELDOM = 8, 32, 64
# A blob this many sides away is then a distractor.
_APART = 1.5


class Rules(NamedTuple):
    """The settings of `Hypotheses` that bear on a re-detection."""

    search: Search
    follow_above: float
    seen_above: float
    lookalikes: float


class _Plan(NamedTuple):
    """Probes are origin + pattern x scale, held between low and high: boxes [T, 1, 4] each."""

    pattern: Tensor  # int64 [T]: a row of `_patterns`
    near: Tensor  # [T, 1]: 1 for a search around the prediction, and 0 for one of the whole frame
    origin: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    own: Tensor  # [T, 1, 2]: the predicted box's first corner
    apart: Tensor  # [T, 1]: the pixels that a probe must keep from it, in a search for distractors


class _Redetection(NamedTuple):
    """The best blob of each target's colours."""

    boxes: Tensor  # [T, 4]
    matches: Tensor  # [T] in 0..1; 0 where there was no search
    coverage: Tensor  # [T]: the blob's area over its box's


def or_redetected(
    rules: Rules,
    choice: Choice,
    outline: Outline,
    prior: Prediction,
    evidence: Evidence,
    step: Step,
) -> Choice:
    """Put a blob of the target's colours in the place of a choice that is worth less."""
    index = next(i for i, cue in enumerate(evidence.cues) if isinstance(cue, Foreground))
    cue, model = cast(Foreground, evidence.cues[index]), evidence.models[index]
    worth, asking = _worth(choice.posterior, prior.state["score"], outline, model, step)
    if known_zero(asking):
        return choice
    wanted, plan = _planned(rules.search, worth, asking, waiting(asking, step), prior, step)
    if (blob := _search(cue, model, wanted, plan, step)) is None:
        return choice
    found = _fitted(blob, wanted, model, prior, step)
    others = exclusion.nearest_to(found.boxes, choice.boxes, step.frames.slots)
    choice, noted = _preferred(rules, choice, worth, found, others, model, prior, step)
    evidence.models[index] = model | noted
    return choice


@fused
def _worth(
    posterior: Tensor, belief: Tensor, outline: Outline, model: ForegroundModel, step: Step
) -> tuple[Tensor, Tensor]:
    """Return [T] each: what the chosen box is worth, and 1 for a target that asks for a search."""
    worth = posterior * (belief / DOUBTED).clamp(max=1) * (outline.presence / _FADED).clamp(max=1)
    count = step.noise.key + step.noise.age
    turn = (count % _OFTEN == 0).where(step.noise.age < _NEW, count % _SELDOM == 0)
    survey = turn & (ramp(model["distractor"], MISTAKEN) < 1)
    return worth, (((worth < _SOUGHT) | survey) & (model["vividness"] > VIVID)).float()


@fused
def _planned(
    search: Search, worth: Tensor, asking: Tensor, queue: Tensor, prior: Prediction, step: Step
) -> tuple[Tensor, _Plan]:
    """Say whom to search for, bool [T], and where: if lost, everywhere in two steps of three."""
    age, size, frame = step.noise.age, sizes(step.boxes), step.frames.sizes
    lost = (step.hidden > AWAY) | (prior.state["score"] < DOUBTED)
    wide = (lost & (age % 3 > 0)) | (worth >= _SOUGHT)
    origin = prior.centers[:, 0].masked_fill(wide[:, None], 0.0)
    scale = frame.where(wide[:, None], step.side[:, None] * 0.7 + size * 0.3)
    corners = around(origin, size), scale.tile(2), around(torch.zeros_like(size), size)
    boxes = (box[:, None] for box in (*corners, around(frame, size)))
    own = prior.box[:, None, :2], (step.side * _APART * (worth >= _SOUGHT))[:, None]
    plan = _Plan._make((age % _PERIOD + wide * _PERIOD, (~wide)[:, None].float(), *boxes, *own))
    return search.granted(asking, queue, step), plan


def _search(
    cue: Foreground, model: ForegroundModel, wanted: Tensor, plan: _Plan, step: Step
) -> Blob | None:
    """Return blobs, which count only where `wanted`; or None if it is known that none is."""
    frames, first, colors, rows = step.frames, model["first"], model["colors"], None
    if wanted.is_cpu and not wanted.all():
        if not len(rows := wanted.nonzero()[:, 0]):
            return None
        first, colors, *parts = (x.index_select(0, rows) for x in (first, colors, *plan))
        frames, plan = frames[rows], _Plan(*parts)
    pattern = _patterns(wanted.device).index_select(0, plan.pattern)
    probes = plan.origin.addcmul(pattern, plan.scale).clamp_(plan.low, plan.high)
    costs = constant(_COSTS, wanted.device) * plan.near
    costs = costs.masked_fill_((probes[..., :2] - plan.own).norm(dim=2) < plan.apart, torch.inf)
    if rows is None:
        return cue.search(first, colors, frames, probes, costs, wanted)
    blob = cue.search(first, colors, frames, probes, costs)
    return Blob(*(x.new_ones(len(wanted), *x.shape[1:]).index_copy_(0, rows, x) for x in blob))


@kept
def _patterns(device: torch.device) -> Tensor:
    """Return x, y, x, y [2 x period, probes, 4] by age: spirals in sides, then unit squares."""
    age, count = torch.arange(_PERIOD, device=device)[:, None], torch.arange(_PROBES, device=device)
    angles = (count + age * math.sqrt(2)) * GOLDEN_ANGLE
    spiral = torch.view_as_real(torch.polar(constant(_RADII, device).expand_as(angles), angles))
    spread = ((count + age * _PROBES)[..., None] * constant(_R2, device)).frac()
    return torch.cat([spiral, spread]).tile(2)


@fused
def _fitted(
    blob: Blob, wanted: Tensor, model: ForegroundModel, prior: Prediction, step: Step
) -> _Redetection:
    """Rate each blob by its clutter, its colours, and its area against that of the last one."""
    # A blob that the frame's edge cuts is only a part: it keeps the old size, and may not be small.
    low, high, size = blob.boxes[:, :2], blob.boxes[:, 2:], sizes(step.boxes)
    before, beyond = low < size * _EDGE, high > step.frames.sizes - size * _EDGE
    whole = [
        low.minimum(high - size).where(before, low),
        high.maximum(low + size).where(beyond, high),
    ]
    boxes, hidden = torch.cat(whole, 1), step.hidden * ~(before | beyond).any(1)
    growth = (blob.area / (model["coverage"] * size.prod(1))).log()
    fit = ((_GROWTH - growth.abs() / (1 + 2 * hidden.clamp(max=1))).clamp(max=0) * 2).exp()
    expected = around(prior.centers[:, 0], size * _DRIFT)
    within = intersection(blob.boxes, expected) / sizes(blob.boxes).prod(1)
    stretch = sizes(boxes) / size
    cut = (stretch.amin(1) < stretch.amax(1) * _CUT) & (stretch.amax(1) < _TURNED)
    fit = fit.masked_fill(((within > _WITHIN) | cut) & (growth < -_WANING), 0.0)
    matches = _BEST * (1 - ramp(blob.clutter, _CLEAN)) * ramp(blob.similarity, _UNLIKE) * fit
    return _Redetection(
        boxes.where(wanted[:, None], step.boxes),
        (matches * ramp(model["vividness"], VIVID)).where(wanted, 0.0),
        blob.area / sizes(boxes).prod(1),
    )


@fused
def _preferred(
    rules: Rules,
    choice: Choice,
    worth: Tensor,
    blob: _Redetection,
    others: Tensor,
    model: ForegroundModel,
    prior: Prediction,
    step: Step,
) -> tuple[Choice, dict[str, Tensor]]:
    """Take a blob that is no other target and no distractor. Also return the model's changes."""
    held = choice.posterior > rules.follow_above
    claimed = exclusion.claimed(blob.boxes, choice.boxes, held, others)
    distance = (centers(blob.boxes) - prior.centers[:, 0]).norm(dim=1) / step.side
    sought = worth < _SOUGHT
    # The mask may still be on a target from which the box has slipped.
    masked = (centers(blob.boxes) - centers(prior.state["mask_box"])).norm(dim=1) / step.side
    distance = distance.minimum(masked)
    # Once a target with a distractor has left the frame, no blob can be told from it.
    place, margin = prior.centers[:, 0], sizes(step.boxes) * _EDGE
    gone = ((place < margin) | (place > step.frames.sizes - margin)).any(1) & (step.hidden > AWAY)
    match = (
        blob.matches
        * sought
        * within_reach(distance.masked_fill(gone, torch.inf), model["distractor"], prior, step)
    )
    match = match * (1 - ramp(claimed, 0.1))
    match = match * (suspected(blob.boxes, prior, step) * -rules.lookalikes).exp()
    found = match > worth.clamp(min=rules.seen_above)
    return Choice(
        blob.boxes.where(found[:, None], choice.boxes),
        match.where(found, choice.match),
        match.where(found, choice.posterior),
        choice.clear.masked_fill(found, 1.0),
        choice.similarity.masked_fill(found, UNKNOWN),
        found,
        choice.overruled & ~found,
    ), {
        "coverage": blob.coverage.where(found, model["coverage"]),
        "distractor": model["distractor"].maximum(blob.matches * (~sought & (distance > _APART))),
    }
