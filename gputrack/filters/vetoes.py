"""What the target's colours, the background model and the mask say against the chosen peak."""

from torch import Tensor

from gputrack.cues.foreground import Foreground, Outline
from gputrack.cues.identity import Identity, IdentityModel
from gputrack.filters import outlining
from gputrack.filters.base import Evidence, Step
from gputrack.filters.candidates import Choice
from gputrack.filters.distractors import suspected
from gputrack.filters.outlining import Outlining
from gputrack.filters.peaks import Prediction
from gputrack.filters.soft import ramp
from gputrack.filters.verification import AWAY, MISTAKEN
from gputrack.ops.boxes import centers, sizes
from gputrack.ops.fusing import fused
from gputrack.ops.tensors import known_zero

# A box that shows this much of the background from before the target came begins not to count.
_STALE = 0.5
# The weight of identity in the log match of a target that was away, and as much again beside a
# neighbour. For a target alone in view, it would only punish a new pose.
_RECOGNITION = 2.0
# A similarity counts for at most this much above the usual one.
_SURPLUS = 0.05
# A target with a distractor of its colours is within so many sides, plus these for a second away.
_NEAR, _PACE = 1.0, 0.5
# A peak of the correlation filter says more than a blob, and may be this many sides further.
_SLACK = 1.0
# A mask that overrules the peak stands for this match: the target is seen, but still searched for.
_OVERRULING = 0.62


def checked(
    choice: Choice,
    proximity: Tensor,
    prior: Prediction,
    evidence: Evidence,
    step: Step,
    follow_above: float,
) -> tuple[Choice, Outline | None]:
    """Lower the choice's match as far as such cues object. Also return the mask's outline.

    `proximity` [T] is `Crowd`'s.
    """
    identities, outlines = [], []
    for index, (cue, model) in enumerate(evidence):
        if isinstance(cue, Identity):
            identities.append((cue.similarity(model, evidence.frames, choice.boxes), model))
        if isinstance(cue, Foreground):
            boxes = _followed(choice, prior, follow_above, step)
            evidence.models[index], outline = cue.outline(model, evidence.frames, boxes)
            outlines.append(outline)
    choice = _discounted(choice, identities, proximity, outlines, prior, step)
    return choice, outlines[-1] if outlines else None


def or_outlined(
    choice: Choice,
    outline: Outline,
    contact: Tensor,
    prior: Prediction,
    evidence: Evidence,
    step: Step,
) -> tuple[Choice, Outlining]:
    """Let a mask lead a weak match, and in the end overrule it. `contact` [T] is `Crowd`'s."""
    similarities, weak = None, _weak(choice.match)
    for cue, model in evidence:
        if isinstance(cue, Identity) and not known_zero(weak):
            similarities = cue.similarity(model, evidence.frames, outline.boxes, weak)
    return _led(choice, outline, similarities, contact, prior, step)


def within_reach(distance: Tensor, distractor: Tensor, prior: Prediction, step: Step) -> Tensor:
    """Return [T] in 0..1: 0 where a box, `distance` [T] sides off, is more likely a distractor.

    A target may leap anywhere, unless a blob with the match `distractor` [T] was seen beside it.
    """
    reach = _NEAR + _PACE * prior.state["weak_for"] + 2 * prior.move.norm(dim=1) / step.side
    return 1 - ramp(distance / reach, 1.0) * ramp(distractor, MISTAKEN)


@fused
def _followed(choice: Choice, prior: Prediction, follow_above: float, step: Step) -> Tensor:
    boxes = choice.boxes.where(choice.posterior[:, None] > follow_above, prior.box)
    return outlining.expected(prior.state, boxes, step.dt)


@fused
def _weak(match: Tensor) -> Tensor:
    return (match < outlining.WEAK).float()


@fused
def _led(
    choice: Choice,
    outline: Outline,
    similarities: Tensor | None,
    contact: Tensor,
    prior: Prediction,
    step: Step,
) -> tuple[Choice, Outlining]:
    """`similarities` [T, 2] are `Identity`'s for the mask's extent, if it was asked."""
    similarity = choice.similarity if similarities is None else similarities[:, 0]
    peak = choice.boxes, choice.match, choice.similarity - similarity
    distractor = suspected(outline.boxes, prior, step)
    rival = outlining.Rival(*peak, sizes(step.boxes), prior.move, step.hidden, contact, distractor)
    state, overruled = outlining.lead(prior.state, outline, rival, step.frames.sizes, step.dt)
    least = overruled * _OVERRULING
    return choice._replace(
        boxes=outlining.lead_box(state).where(overruled[:, None], choice.boxes),
        match=choice.match.maximum(least),
        posterior=choice.posterior.maximum(least),
        similarity=similarity.where(overruled, choice.similarity),
        overruled=overruled,
    ), state


@fused
def _discounted(
    choice: Choice,
    identities: list[tuple[Tensor, IdentityModel]],
    proximity: Tensor,
    outlines: list[Outline],
    prior: Prediction,
    step: Step,
) -> Choice:
    """`identities` are each `Identity` cue's similarities [T, 2] for the choice, and its model."""
    credit: Tensor | float = 1.0
    weight = ((step.hidden / AWAY).clamp(max=1) + proximity) * _RECOGNITION
    for similarities, model in identities:
        gallery, recent = similarities.unbind(1)
        choice = choice._replace(similarity=gallery)
        # Either will do: a gallery misses a change of light, and recent views may show an occluder.
        surplus = (gallery - model["usual"]).maximum(recent - model["recent_usual"])
        credit = credit * (surplus.clamp(max=_SURPLUS) * weight).exp()
    distance = (centers(choice.boxes) - prior.centers[:, 0]).norm(dim=1) / step.side
    for outline in outlines:
        credit = credit * (1 - ramp(outline.stale, _STALE))
        credit = credit * within_reach(distance - _SLACK, outline.distractor, prior, step)
    return choice._replace(match=choice.match * credit, posterior=choice.posterior * credit)
