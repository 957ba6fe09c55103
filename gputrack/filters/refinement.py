"""Letting the cues polish the place and size of the box that `Hypotheses` chose."""

from torch import Tensor

from gputrack.cues.correlation import Correlation, larger_and_smaller
from gputrack.cues.shape import ScaleProbe, Shape
from gputrack.filters.base import Evidence, Step
from gputrack.filters.candidates import Choice
from gputrack.filters.turns import turns
from gputrack.ops.fusing import fused


def refined(choice: Choice, evidence: Evidence, least: float, every: float, step: Step) -> Tensor:
    """Return the boxes [T, 4] after each cue has refined them.

    If a `Shape` cue asks for it, a `Correlation` cue tries a larger and a smaller box: once in
    `every` seconds, and only for a target whose match is over `least`.
    """
    boxes = choice.boxes
    for cue, model in evidence:
        if isinstance(cue, Shape) and cue.filter_share:
            probe = _probe(choice, evidence, least, every, step)
            boxes = cue.resize(model, evidence.frames, boxes, probe)
        else:
            boxes = cue.refine(model, evidence.frames, boxes)
    return boxes


def _probe(
    choice: Choice, evidence: Evidence, least: float, every: float, step: Step
) -> ScaleProbe | None:
    for cue, model in evidence:
        if isinstance(cue, Correlation):
            boxes, active, steps = _planned(choice, least, every, step)
            matches = cue.matches(model, evidence.frames, boxes, active)
            return ScaleProbe(matches, model["scale_bias"], steps)
    return None


@fused
def _planned(choice: Choice, least: float, every: float, step: Step) -> tuple[Tensor, ...]:
    """Return the boxes [T, 2, 4] to try, which count, bool [T, 2], and `ScaleProbe.steps`."""
    steps = turns(every, step) * (choice.match > least)
    return larger_and_smaller(choice.boxes), (steps > 0)[:, None].expand(-1, 2), steps
