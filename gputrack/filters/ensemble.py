"""Further trackers for each target, and the vote between them and the main one.

A backup that follows only the middle of the box sees less of the background and of the neighbours,
and one with other cues makes other mistakes. So all are seldom lost at the same moment. None moves
or teaches another, since they would then agree on their mistakes too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gputrack.base.errors import InputError
from gputrack.base.parts import Part, number
from gputrack.cues.base import Cue
from gputrack.filters.base import Filter, Step, check_parts
from gputrack.filters.peaks import sound
from gputrack.filters.soft import log_odds, logistic, ramp
from gputrack.filters.verification import at_border
from gputrack.ops.boxes import around, centers, iou, sizes
from gputrack.ops.fusing import fused

_MOST_BACKUPS = 4
# Under this IoU, two boxes are on different objects.
_APART = 0.3
# The weight of another tracker's centre, on the same object, against that of a wholly unsure one.
_PULL = 0.5
# Up to this score no tracker has the target in view, and from twice that one fully has.
_IN_VIEW = 0.2
# Seconds over which each tracker's score is averaged, and seconds in view for the support.
_RECENT, _LASTING = 3.0, 10.0
# The log-odds that the reported box is on its target: a logistic regression on real footage, of the
# surest tracker's log-odds, the box's support now and on average, and the nearness of the edge.
_ODDS, _SUREST, _SUPPORT, _AGREEMENT, _BORDER = -2.75, 0.62, 1.55, 3.0, -4.1


class Report(NamedTuple):
    """What one tracker says after a step, or all of them together."""

    boxes: Tensor  # [T, 4]
    velocities: Tensor  # [T, 2]
    covariances: Tensor  # [T, 2, 2]
    scores: Tensor  # [T]
    hidden: Tensor  # [T] seconds since the target was visible; 0 while it is


class History(NamedTuple):
    """What a vote remembers."""

    mean_scores: Tensor  # [T, K] of the main tracker and of each backup, over the last seconds
    agreement: Tensor  # [T]: the mean support, over the time in view


@dataclass(frozen=True, kw_only=True)
class Backup(Part):
    """One further tracker of an `Ensemble`. `Recipe.with_settings` changes nothing inside it.

    Args:
        filter: Its filter.
        cues: Its appearance models.
        scale: The share of the box's width and height, about the centre, that it follows.
    """

    filter: Filter
    cues: tuple[Cue, ...]
    scale: float = number(1.0, 0.25, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parts(self.filter, self.cues)


@dataclass(frozen=True, kw_only=True)
class Ensemble(Part):
    """Trackers that a `Recipe` runs beside its main one, each by itself, and their vote.

    A backup's box is reported if it is the surest, and on another object than the main tracker's.
    The score rises with the reported box's *support*: its mean IoU with the other trackers' boxes.
    With a detector on every frame, the main tracker alone reports the detector's targets.

    Args:
        backups: One to four further trackers.
        visible_above: The probability, that the reported box is on its target, from which the
            target is visible. It takes the place of each filter's own threshold.
    """

    backups: tuple[Backup, ...]
    visible_above: float = number(0.55, 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.backups if isinstance(self.backups, tuple) else ()
        if not 1 <= len(given) <= _MOST_BACKUPS or not all(isinstance(b, Backup) for b in given):
            raise InputError(
                f"backups={self.backups!r:.80} must be a list of 1 to {_MOST_BACKUPS} "
                "gputrack.filters.Backup; for none, give ensemble=None"
            )

    def vote(
        self, reports: Sequence[Report], old: History, hidden: Tensor, step: Step
    ) -> tuple[Report, History]:
        """Choose the box to report, and rate it.

        Args:
            reports: The main tracker's, and then each backup's, whose boxes are of its own scale.
            old: From the last vote.
            hidden: [T], as last reported.
            step: The step.

        Returns:
            What to report, and the new history.
        """
        scales = tuple(backup.scale for backup in self.backups)
        return _vote(scales, self.visible_above, list(reports), old, hidden, step)

    def at_start(self, boxes: Tensor) -> History:
        """Return the history of new targets in `boxes` [T, 4]."""
        return History(
            boxes.new_ones(len(boxes), 1 + len(self.backups)), boxes.new_ones(len(boxes))
        )


def resized(boxes: Tensor, factor: float) -> Tensor:
    """Boxes [T, 4] -> `factor` times as large. Unlike `ring.scaled`, this can be `fused`."""
    return around(centers(boxes), sizes(boxes) * factor)


@fused
def _vote(
    scales: tuple[float, ...],
    visible_above: float,
    reports: list[Report],
    old: History,
    hidden: Tensor,
    step: Step,
) -> tuple[Report, History]:
    main, *own = reports
    whole = [sound(resized(r.boxes, 1 / scale), step) for r, scale in zip(own, scales, strict=True)]
    boxes = torch.stack([main.boxes, *whole], 1)
    scores, dt = torch.stack([r.scores for r in reports], 1), step.dt[:, None]
    means = old.mean_scores + (scores - old.mean_scores) * dt / (dt + _RECENT)
    # The means keep the box from flitting between two trackers that are about as sure.
    best = (scores + means).max(1, keepdim=True)[1]
    # On one object, the main tracker has the better outline.
    best = best * ((iou(_taken(boxes, best), main.boxes) < _APART) & ~step.detector_led)[:, None]
    box = _taken(boxes, best)
    overlaps = iou(box[:, None], boxes)
    # The chosen box is one of them, and its IoU of 1 with itself is no support.
    support, beside = (overlaps.sum(1) - 1) / len(own), overlaps >= _APART
    doubt = (1 - _taken(scores, best)) * ~step.detector_led

    # Boxes that coast side by side agree too, which shows nothing.
    surest = (scores * beside).amax(1)
    in_view = surest > _IN_VIEW
    agreement = old.agreement + (support - old.agreement) * in_view * step.dt / (step.dt + _LASTING)
    odds = _ODDS + log_odds(surest) * _SUREST + support * _SUPPORT + agreement * _AGREEMENT
    belief = logistic(odds + at_border(box, step) * _BORDER)
    hidden = (hidden + step.dt).masked_fill(in_view & (belief > visible_above), 0.0)
    report = Report(
        _pulled(box, boxes, beside, doubt * _PULL),
        _taken(torch.stack([r.velocities for r in reports], 1), best),
        _taken(torch.stack([r.covariances for r in reports], 1), best),
        main.scores.where(step.detector_led, belief * ramp(surest, 0, 2 * _IN_VIEW)),
        main.hidden.where(step.detector_led, hidden),
    )
    return report, History(means, agreement)


def _pulled(box: Tensor, boxes: Tensor, beside: Tensor, weight: Tensor) -> Tensor:
    """Move `box` [T, 4] to a mean of its centre and those of the other `boxes` [T, K, 4].

    Its own counts 1, and each other counts `weight` [T] where bool `beside` [T, K] is true.
    """
    offsets = ((centers(boxes) - centers(box)[:, None]) * beside[..., None]).sum(1)
    others = (beside.float().sum(1) - 1).clamp(min=0)
    return box + (offsets * (weight / (1 + weight * others))[:, None]).tile(2)


def _taken(values: Tensor, best: Tensor) -> Tensor:
    """Values [T, K, ...] and int64 [T, 1] -> [T, ...]."""
    return values.take_along_dim(best[(..., *[None] * (values.dim() - 2))], 1)[:, 0]
