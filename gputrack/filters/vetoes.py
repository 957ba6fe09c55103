"""What the gallery and the background model say against the peak that `Hypotheses` chose."""

from torch import Tensor

from gputrack.cues.foreground import Foreground, Outline
from gputrack.cues.identity import Identity
from gputrack.filters.base import Evidence, Step
from gputrack.filters.candidates import Choice
from gputrack.filters.peaks import Prediction
from gputrack.filters.soft import ramp
from gputrack.filters.verification import AWAY
from gputrack.ops.fusing import fused

# A box that shows this much of the background from before the target came begins not to count.
_STALE = 0.5
# The weight of identity in the log match of a target that was away.
_RECOGNITION = 2.0


def checked(
    choice: Choice, prior: Prediction, evidence: Evidence, step: Step, follow_above: float
) -> tuple[Choice, Outline | None]:
    """Lower the choice's match as far as such cues object. Also return the mask's outline."""
    similarities, outlines = [], []
    for index, (cue, model) in enumerate(evidence):
        if isinstance(cue, Identity):
            similarity = cue.similarity(model, evidence.frames, choice.boxes)
            similarities.append((similarity, model["usual"]))
        if isinstance(cue, Foreground):
            boxes = _followed(choice, prior, follow_above)
            evidence.models[index], outline = cue.outline(model, evidence.frames, boxes)
            outlines.append(outline)
    choice = _discounted(choice, similarities, [found.stale for found in outlines], step.hidden)
    return choice, outlines[-1] if outlines else None


@fused
def _followed(choice: Choice, prior: Prediction, follow_above: float) -> Tensor:
    return choice.boxes.where(choice.posterior[:, None] > follow_above, prior.box)


@fused
def _discounted(
    choice: Choice, similarities: list[tuple[Tensor, Tensor]], stale: list[Tensor], hidden: Tensor
) -> Choice:
    """`similarities` to galleries come with the usual ones. All are [T], as are `stale` shares."""
    credit: Tensor | float = 1.0
    for similarity, usual in similarities:
        weight = (hidden / AWAY).clamp(max=1) * _RECOGNITION
        credit = credit * ((similarity - usual).clamp(max=0.05) * weight).exp()
        choice = choice._replace(similarity=similarity)
    for share in stale:
        credit = credit * (1 - ramp(share, _STALE))
    return choice._replace(match=choice.match * credit, posterior=choice.posterior * credit)
