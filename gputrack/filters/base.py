"""What a filter is, what it is given in a step, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from gputrack.base.errors import InputError
from gputrack.base.parts import Part
from gputrack.cues.base import Cue
from gputrack.ops.boxes import mean_side
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.noise import Noise
from gputrack.state.targets import Targets
from gputrack.tracks import Status

S = TypeVar("S")
P = TypeVar("P")

# Runs of the detector up to this many frames apart, on average, count as on every frame.
_JITTER = 1.5


@dataclass(frozen=True)
class Step:
    """What the table knows of each target as a step begins."""

    frames: Frames
    noise: Noise
    dt: Tensor  # [T] seconds since the stream's last frame
    boxes: Tensor  # [T, 4] as last reported
    hidden: Tensor  # [T] seconds since the target was last seen; 0 while it is
    lost: Tensor  # bool [T]
    # bool [T]: a detector started the target, and has run on every frame since its last match
    detector_led: Tensor

    @classmethod
    def of(cls, targets: Targets, frames: Frames, dt: Tensor) -> "Step":
        """Return the step that takes `targets` into `frames`, `dt` [T] seconds on."""
        given = targets.ages, targets.status, targets.detected, targets.since_match, targets.misses
        age, lost, led = _begun(*given, dt)
        return cls(frames, Noise(targets.keys, age), dt, targets.boxes, targets.hidden, lost, led)

    @cached_property
    def side(self) -> Tensor:
        """[T] each target's mean side in pixels: the unit of noise."""
        return mean_side(self.boxes)


@fused
def _begun(
    ages: Tensor, status: Tensor, detected: Tensor, since_match: Tensor, misses: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return ages + 1, status == Status.LOST, detected & (since_match <= misses * dt * _JITTER)


class Estimate(NamedTuple):
    """A filter's answer for one step."""

    boxes: Tensor  # [T, 4]
    velocities: Tensor  # [T, 2] of the centre, in pixels a second
    covariances: Tensor  # [T, 2, 2] of the centre, in pixels squared
    scores: Tensor  # [T] in 0..1
    seen: Tensor  # bool [T]: whether the target is in view
    learn: Tensor  # [T] in 0..1, or bool: how far the cues may learn from this view


class Evidence:
    """A recipe's cues, with their models, on one step's frames."""

    def __init__(self, cues: Sequence[Cue], models: Sequence[Any], frames: Frames) -> None:
        self.cues, self.models, self.frames = cues, list(models), frames

    def observe(self, windows: Tensor, active: Tensor | None = None) -> None:
        """Call every cue's `observe` with windows [T, K, 4]. Do so once, before any score."""
        if active is None:
            active = torch.ones_like(windows[..., 0], dtype=torch.bool)
        self.models = [cue.observe(model, self.frames, windows, active) for cue, model in self]

    def score(self, boxes: Tensor) -> Tensor:
        """Boxes [T, N, 4] -> [T, N]: the cues are independent, so their log-likelihoods add."""
        rating = [(cue, model) for cue, model in self if cue.sharpness] or list(self)
        return reduce(torch.add, (cue.score(model, self.frames, boxes) for cue, model in rating))

    def similarity(self, log_likelihood: Tensor) -> Tensor:
        """Rescale `score`'s result to 0..1. For one colour cue, this is the coefficient rho."""
        return (log_likelihood / sum(cue.sharpness for cue in self.cues) + 1).clamp(0, 1)

    def locate(self, boxes: Tensor) -> list[Tensor]:
        """Boxes [T, N, 4] -> one measurement [T, N, 4] from each cue that can climb."""
        found = (cue.locate(model, self.frames, boxes) for cue, model in self)
        return [measurement for measurement in found if measurement is not None]

    def cheap(self) -> "Evidence":
        """Return a copy without the `costly` cues, unless there are no others."""
        kept = [(cue, model) for cue, model in self if not cue.costly] or list(self)
        return Evidence([cue for cue, _ in kept], [model for _, model in kept], self.frames)

    def __iter__(self) -> "zip[tuple[Cue, Any]]":
        return zip(self.cues, self.models, strict=True)


@dataclass(frozen=True, kw_only=True)
class Filter(Part, Generic[S, P]):
    """Turns cues and a motion model into an estimate.

    Its state `S` is a dict of tensors [T, ...], which no method changes in place. `P` is whatever
    `predict` hands to `measure`.
    """

    def start(self, evidence: Evidence, boxes: Tensor) -> S:
        """Return the state of new targets at rest in their `boxes` [T, 4]."""
        raise NotImplementedError

    def predict(self, state: S, evidence: Evidence, step: Step) -> P:
        """Carry the state to the time of the new frames. Only a proposal consults `evidence`."""
        raise NotImplementedError

    def measure(self, prediction: P, evidence: Evidence, step: Step) -> tuple[S, Estimate]:
        """Weigh the prediction by the cues; return the new state and the estimate."""
        raise NotImplementedError

    def step(self, state: S, evidence: Evidence, step: Step) -> tuple[S, Estimate]:
        """`predict`, then `measure`. A subclass may define this in their place."""
        return self.measure(self.predict(state, evidence, step), evidence, step)

    def correct(self, state: S, boxes: Tensor, velocities: Tensor, rows: Tensor) -> S:
        """Move the state to matched detections.

        Args:
            state: The state after `measure`.
            boxes: [T, 4].
            velocities: [T, 2] of the centres, in pixels a second.
            rows: bool [T]: the targets to move.

        Returns:
            The new state.
        """
        raise NotImplementedError

    def rescale(self, state: S, boxes: Tensor, velocities: Tensor, factors: Tensor) -> S:
        """Carry the state over to frames of another size. By default, this is `correct`.

        Args:
            state: The state after the last frame of the old size.
            boxes: [T, 4] as last reported, in the new frames' pixels.
            velocities: [T, 2] likewise.
            factors: [T, 2]: the new width and height over the old.

        Returns:
            The new state.
        """
        return self.correct(
            state, boxes, velocities, torch.ones_like(boxes[:, 0], dtype=torch.bool)
        )

    def training_boxes(self, state: S, boxes: Tensor) -> Tensor:
        """Say where the cues learn. By default, that is where the targets are reported.

        Args:
            state: The state at the end of a step.
            boxes: [T, 4] as reported.

        Returns:
            Boxes [T, 4].
        """
        return boxes


def check_parts(given: Any, cues: Any) -> None:
    """Refuse all but a `given` filter and a tuple of one or more `cues`."""
    if not isinstance(given, Filter):
        raise InputError(f"filter={given!r} is no filter; take one from gputrack.filters")
    if not (isinstance(cues, tuple) and cues and all(isinstance(cue, Cue) for cue in cues)):
        raise InputError(f"cues={cues!r} must be a list of one or more gputrack.cues.Cue")
