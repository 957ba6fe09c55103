"""A linear Gaussian world, in which the right answers are known exactly."""

from dataclasses import dataclass

import numpy as np
import torch

from gputrack.cues import Cue
from gputrack.filters.base import Evidence, Step
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.noise import Noise, keys
from tests.ops.support import frames_of, tensor

SIDE, START = 20.0, 500.0


@dataclass(frozen=True, kw_only=True)
class Reading(Cue):
    """The model is one noisy reading of the centre."""

    deviation: float

    def score(self, model, frames, boxes):
        return (centers(boxes) - model["at"]).square().sum(2) / (-2 * self.deviation**2)

    def locate(self, model, frames, boxes):
        return around(model["at"], sizes(boxes))


def first_step(device, dt=1.0, age=1, boxes=None):
    key = keys(0, torch.arange(1, device=device))
    return Step(
        frames=frames_of([np.zeros((1000, 1000, 3), np.uint8)], [0], device),
        noise=Noise(key, torch.full_like(key, age)),
        dt=tensor([dt], device),
        boxes=tensor([START + SIDE / 2 * np.array([-1, -1, 1, 1])], device)
        if boxes is None
        else boxes,
        hidden=tensor([0], device),
        lost=tensor([0], device).bool(),
        detector_led=tensor([0], device).bool(),
    )


def run(filter, readings, deviation, device, dt=1.0):
    """Yield the state and the estimate after each row of readings [steps, cues, 2]."""

    def evidence(row):
        models = [{"at": tensor([[at]], device)} for at in row]
        return Evidence([Reading(deviation=deviation)] * len(row), models, step.frames)

    step = first_step(device)
    state, boxes = filter.start(evidence([[START, START]]), step.boxes), step.boxes
    for age, row in enumerate(readings, 1):
        state, estimate = filter.step(state, evidence(row), first_step(device, dt, age, boxes))
        boxes = estimate.boxes
        yield state, estimate


def kalman(mean, covariance, transition, process, observation, noise, reading):
    """One step, as the textbooks have it."""
    mean, covariance = transition @ mean, transition @ covariance @ transition.T + process
    innovation = observation @ covariance @ observation.T + noise
    gain = covariance @ observation.T @ np.linalg.inv(innovation)
    kept = np.eye(len(mean)) - gain @ observation
    return mean + gain @ (reading - observation @ mean), kept @ covariance
