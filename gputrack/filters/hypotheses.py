"""A filter whose few particles sit on the peaks that the cues propose.

It works in the logarithm of a *match*: how well a box scores, against how well its target
usually does. The motion prior and the exclusion are penalties in the same unit.

A step alternates between calls of the cues and `fused` stages, each of which is one kernel.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from gputrack.base.parts import count, number
from gputrack.cues.foreground import Outline
from gputrack.filters import (
    candidates,
    exclusion,
    outlining,
    peaks,
    redetection,
    truncation,
    verification,
    vetoes,
)
from gputrack.filters.base import Estimate, Evidence, Filter, Step
from gputrack.filters.candidates import Candidates, Choice
from gputrack.filters.distractors import remember
from gputrack.filters.exclusion import Crowd
from gputrack.filters.peaks import Peaks, Prediction, inside, sound
from gputrack.filters.redetection import VIVID
from gputrack.filters.search import Search
from gputrack.filters.soft import ramp
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.fusing import fused

# Until a target is this many steps old, its cues learn from every one.
_YOUNG = 6
# The covered share from which a target counts as occluded by another.
_OCCLUDED = 0.15
# A target that is this far hidden cannot match this well: the peak is another's, and it coasts.
_HIDDEN, _TOO_GOOD = 0.3, 0.5
# The cues learn this many views' worth from a re-detection, since the pose is new.
_RELEARN = 3.0
# Under this recent posterior the score falls in proportion.
_CLEAR = 0.6
# Under this share of its first colours, a box has slipped, and the peak beside it is the target.
_SLIPPED = 0.3
# A match under this share of the recent ones starts the search early: an occlusion may be coming,
# and a double further off can be told from the target only while both are in view.
_WANING = 0.85
# Near another target, a falling match is more likely an occlusion than a new pose. The cues then
# learn less, and nothing under this share of the recent matches.
_FALLEN = 0.7


class _Findings(NamedTuple):
    """What the cues and the neighbours have said in a step."""

    candidates: Candidates
    choice: Choice
    outline: Outline | None
    refined: Tensor  # [T, 4]: what the cues make of the chosen box
    crowd: Crowd  # at the predicted box
    neighbors: Tensor  # int64 [T, K]: the rows that `crowd` is of


@dataclass(frozen=True, kw_only=True)
class Hypotheses(Filter[Peaks, Prediction]):
    """Weighs the peaks that the cues propose, and reports the best: never a mean of two modes.

    With a `Foreground` cue it also fits the reported box to the mask, follows the mask where the
    match is weak, rejects a box that shows only background, and searches for a lost target by
    colour. With an `Identity` cue it checks who a peak is, after an occlusion and beside another
    target. The score is the probability that the box is on its own target.

    Args:
        particles: The target and its strongest distractors.
        prior: The weight of a heavy-tailed cost on a peak's distance from the prediction.
        lookalikes: The cost of a peak that was seen beside the target: a distractor.
        exclusion: The cost of a peak on which another target has a better match.
        follow_above: Under this posterior, the target coasts.
        seen_above: The match from which the target is in view.
        believe_above: The probability, that the box is on its target, from which it is visible.
        learn_above: The match from which the cues learn more and more.
        learn_every: Seconds between a target's turns to learn.
        search: Where else to look for a target whose match is weak.
    """

    particles: int = count(3, 2, 16)
    prior: float = number(0.12)
    lookalikes: float = number(1.5)
    exclusion: float = number(1.0)
    follow_above: float = number(0.3, 0, 1)
    seen_above: float = number(0.45, 0, 1)
    believe_above: float = number(0.77, 0, 1)
    learn_above: float = number(0.3, 0, 1)
    learn_every: float = number(0.1)
    search: Search = field(default_factory=Search)

    def start(self, evidence: Evidence, boxes: Tensor) -> Peaks:
        return peaks.at_rest(boxes, evidence.frames.sizes, self.particles)

    def predict(self, state: Peaks, evidence: Evidence, step: Step) -> Prediction:
        """Constant velocity and growth, with a variance that follows the recent innovations."""
        return peaks.predict(state, step)

    def measure(self, prior: Prediction, evidence: Evidence, step: Step) -> tuple[Peaks, Estimate]:
        """Take the best peak, check it, refine its box, and note the others as distractors."""
        step = replace(step, boxes=prior.state["box"], hidden=prior.state["hidden_for"])
        sharpness = sum(cue.sharpness for cue in evidence.cues)
        weights = candidates.Weights(self.prior, self.lookalikes, self.exclusion, sharpness)
        found, choice = candidates.find(self.search, weights, prior, evidence, step)
        neighbors = exclusion.nearest(prior.centers[:, 0], step.frames.slots)
        crowd = _crowd(prior, neighbors)
        choice, outline = vetoes.checked(
            choice, crowd.proximity, prior, evidence, step, self.follow_above
        )
        if outline is not None:
            choice, led = vetoes.or_outlined(choice, outline, crowd.contact, prior, evidence, step)
            prior = prior._replace(state=cast(Peaks, prior.state | led))
            rules = redetection.Rules(
                self.search, self.follow_above, self.seen_above, self.lookalikes
            )
            choice = redetection.or_redetected(rules, choice, outline, prior, evidence, step)
        refined = choice.boxes
        for cue, model in evidence:
            refined = cue.refine(model, evidence.frames, refined)
        findings = _Findings(found, choice, outline, refined, crowd, neighbors)
        return self._concluded(prior, findings, step)

    @fused
    def correct(self, state: Peaks, boxes: Tensor, velocities: Tensor, rows: Tensor) -> Peaks:
        old: Any = state
        sure: Any = verification.certain(boxes[:, 0])
        verified = {name: value.where(rows, old[name]) for name, value in sure.items()}
        return cast(Peaks, old | verified) | {
            "box": boxes.where(rows[:, None], state["box"]),
            "growth": state["growth"].masked_fill(rows, 0.0),
            "margins": state["margins"].masked_fill(rows[:, None], 0.0),
            "lead_steps": state["lead_steps"].masked_fill(rows, 0.0),
            "overhang": state["overhang"].masked_fill(rows[:, None], 0.0),
            "centers": centers(boxes)[:, None].where(rows[:, None, None], state["centers"]),
            "mean_velocity": velocities.where(rows[:, None], state["mean_velocity"]),
            "weak_for": state["weak_for"].masked_fill(rows, 0.0),
            "hidden_for": state["hidden_for"].masked_fill(rows, 0.0),
            "score": state["score"].masked_fill(rows, 1.0),
        }

    def rescale(self, state: Peaks, boxes: Tensor, velocities: Tensor, factors: Tensor) -> Peaks:
        return cast(Peaks, state | outlining.rescaled(state, factors)) | {
            "box": state["box"] * factors.tile(2),
            "centers": state["centers"] * factors[:, None],
            "velocity": state["velocity"] * factors,
            "mean_velocity": state["mean_velocity"] * factors,
        }

    def training_boxes(self, state: Peaks, boxes: Tensor) -> Tensor:
        # Not the reported ones: a mask that learnt from its own outline would run away with it.
        return state["box"]

    @fused
    def _concluded(
        self, prior: Prediction, findings: _Findings, step: Step
    ) -> tuple[Peaks, Estimate]:
        """Settle the box, the belief, the distractors, and how much the cues may learn."""
        state, (others, choice, outline, _, crowd, neighbors) = prior.state, findings
        follow, found = choice.posterior > self.follow_above, choice.redetected
        seen = follow & (choice.match > self.seen_above)
        core_cover = exclusion.core_cover(choice.boxes, prior.box, _present(prior), neighbors)
        core_cover = core_cover - crowd.least_cover
        clear = choice.clear * follow
        learn = ramp(choice.match, self.learn_above) * clear * (1 - ramp(core_cover, _OCCLUDED))
        if outline is not None:  # only then is `fit` kept
            falling = ramp(choice.match / state["fit"].clamp(min=0.01), 1.0, _FALLEN)
            learn = learn * (1 - falling * crowd.proximity * (1 - crowd.contact))
        # A target that shows its core can be followed and learnt, but its size needs all its sides.
        trust = ramp(choice.match, self.seen_above) * clear * (1 - ramp(crowd.cover, _OCCLUDED))

        center, box, margins = _placed(prior, findings, core_cover, trust, follow, step)
        moved = peaks.moved(prior, center[:, 0], follow, seen, step) | {"margins": margins}
        if outline is not None:
            moved = _outlined(moved, box, outline, choice, crowd.contact, follow, step)
        motion = box, prior.centers[:, 0], moved["mean_velocity"]
        view = verification.View(*motion, choice.posterior, choice.similarity, follow, found)
        belief, score = verification.weigh(state, view, outline, step)
        centered = 1.0 if outline is None else ramp(outline.presence, _SLIPPED)
        exposing = learn * ~found * centered
        places, strengths = self._distractors(prior, others, center, exposing, step)
        strong = follow & (choice.match > self.search.search_below)
        if outline is not None:
            # Cues that have learnt the background match it well, which must not end the search.
            strong = strong & ~((outline.presence < _SLIPPED) & (outline.vividness > VIVID))
            strong = strong & (choice.match > state["fit"] * _WANING)
        new = cast(Peaks, moved | belief) | {
            "box": box,
            "growth": peaks.growth(prior, box).masked_fill(found | choice.overruled, 0.0),
            "centers": torch.cat([center, places], 1),
            "matches": torch.cat([choice.match[:, None], strengths], 1),
            "weak_for": (state["weak_for"] + step.dt).masked_fill(strong, 0.0),
            "hidden_for": (step.hidden + step.dt).masked_fill(seen, 0.0),
            "least_cover": crowd.least_cover,
            "score": score,
        }
        turn = self._turn(step).masked_fill(choice.overruled, 1.0).masked_fill(found, _RELEARN)
        margins = truncation.widened(outlining.shown(new, box), new["overhang"])
        variances = (prior.variance * step.side.square() / 2)[:, None].expand(-1, 2)
        return new, Estimate(
            sound(box + margins * sizes(box).tile(2), step),
            new["mean_velocity"],
            torch.diag_embed(variances),
            score * (belief["recent"] / _CLEAR).clamp(max=1),
            follow & (score > self.believe_above),
            learn * turn,
        )

    def _distractors(
        self, prior: Prediction, found: Candidates, center: Tensor, clear: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Only a `clear` [T] view of the target exposes a distractor; a known one is followed."""
        alike = found.matches.clamp(max=0).exp() * found.valid
        followed = found.distractor * (alike > self.follow_above)
        old = prior.centers[:, 1:], prior.state["matches"][:, 1:]
        return remember(
            old, (found.centers, followed.maximum(alike * clear[:, None])), center, step
        )

    def _turn(self, step: Step) -> Tensor:
        """Return [T]: for how many steps this view stands. Targets take turns, to even the load."""
        steps = (self.learn_every / step.dt).round().clamp(1, 8).where(step.noise.age >= _YOUNG, 1)
        return steps * ((step.noise.key + step.noise.age) % steps.long() == 0)


@fused
def _crowd(prior: Prediction, others: Tensor) -> Crowd:
    return exclusion.crowd(prior.box, _present(prior), others, prior.state["least_cover"])


def _present(prior: Prediction) -> Tensor:
    return prior.state["score"] > verification.DOUBTED


def _placed(
    prior: Prediction,
    findings: _Findings,
    core_cover: Tensor,
    trust: Tensor,
    follow: Tensor,
    step: Step,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inner box's centre [T, 1, 2], that box [T, 4], and the margins [T, 4] left to it.

    A peak takes the share `trust` [T] of the cues' refinement. A target coasts where bool `follow`
    [T] is false, and as far as it matches too well for that peak's `exclusion.core_cover` [T].
    """
    _, choice, outline, refined, crowd, _ = findings
    peak = ~(choice.redetected | choice.overruled)
    box = choice.boxes.lerp(refined, (trust * peak)[:, None])
    borrowed = ramp(core_cover, _HIDDEN) * ramp(choice.match, _TOO_GOOD) * peak
    box = box + (prior.box - box) * borrowed[:, None]
    center = centers(box).where(follow[:, None], prior.centers[:, 0])
    margins = prior.state["margins"]
    if outline is not None:
        pull = outlining.centering(around(center, sizes(box)), outline, choice.match)
        pull = (pull * choice.clear * (1 - crowd.contact) * ~choice.redetected)[:, None]
        center = center + (centers(outline.boxes) - center) * pull
        margins = margins * (1 - pull)
    center = inside(center[:, None], step)
    return center, sound(around(center[:, 0], sizes(box)), step), margins


def _outlined(
    state: Peaks,
    box: Tensor,
    outline: Outline,
    choice: Choice,
    contact: Tensor,
    follow: Tensor,
    step: Step,
) -> Peaks:
    """Fit the margins around `box` [T, 4] to the mask. A re-detected target starts without any."""
    kept = ~choice.redetected
    state = state | {"lead_steps": state["lead_steps"] * kept}
    # The masks of targets in contact run together.
    clear = choice.clear * (1 - contact)
    margins = outlining.margins(state, box, outline, choice.match, clear, follow)
    margins = outlining.shown(state, box).where(choice.overruled[:, None], margins)
    cut = truncation.entered(state, box, outline.boxes, follow & kept, step.frames.sizes)
    return cast(Peaks, state | cut) | {
        "margins": margins * kept[:, None],
        "overhang": cut["overhang"] * kept[:, None],
    }
