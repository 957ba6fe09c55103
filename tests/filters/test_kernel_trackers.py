from dataclasses import dataclass

import numpy as np
import pytest

from gputrack import Status, Tracker
from gputrack.cues import Cue
from gputrack.filters import KalmanMeanShift, MeanShift
from gputrack.filters.base import Evidence
from gputrack.filters.mean_shift import peak_variances
from gputrack.ops.boxes import centers, mean_side
from tests.core.world import box, draw, overlap
from tests.filters.gaussian import SIDE, START, first_step, kalman, run
from tests.ops.support import close, tensor


@dataclass(frozen=True, kw_only=True)
class Prefers(Cue):
    """Gives the same, the smaller and the larger box fixed similarities."""

    similarities: tuple[float, float, float]

    def score(self, model, frames, boxes):
        side = mean_side(boxes)
        which = (side < 0.95 * SIDE) + 2 * (side > 1.05 * SIDE)
        return (tensor(self.similarities, boxes.device)[which] - 1) * self.sharpness

    def locate(self, model, frames, boxes):
        return boxes


@pytest.mark.parametrize(
    ("settings", "cues", "factor"),
    [
        ({}, [(0.8, 0.7, 0.9)], 1.01),
        ({"scale_step": 0.2, "scale_rate": 0.25}, [(0.8, 0.9, 0.7)], 0.95),
        ({}, [(0.8, 0.7, 0.805)], 1.0),
        ({"scale_margin": 0}, [(0.8, 0.7, 0.805)], 1.01),
        ({"scale_margin": 0}, [(0.8, 0.8, 0.8)], 1.0),
        ({}, [(0.6, 0.9, 0.85), (0.8, 0.8, 0.81)], 0.99),
        ({"scale_by": "normalized"}, [(0.6, 0.9, 0.85), (0.8, 0.8, 0.81)], 1.01),
    ],
)
def test_the_scale_follows_the_best_of_three_bandwidths(settings, cues, factor, device):
    filter, step = MeanShift(**settings), first_step(device)
    evidence = Evidence([Prefers(similarities=c) for c in cues], [{}] * len(cues), step.frames)
    _, estimate = filter.step(filter.start(evidence, step.boxes), evidence, step)
    close(mean_side(estimate.boxes), [SIDE * factor], 1e-3)


def test_three_points_give_back_a_gaussian(device):
    reach, variances = np.array([10.0, 6.0]), np.array([50.0, 200.0])
    points = np.array([(0, 0), (-1, 0), (0, -1), (1, 0), (0, 1)]) * reach
    surface = 0.8 * np.exp(-((points - [1.5, -2]) ** 2 / variances).sum(1) / 2)
    found = peak_variances(tensor([surface, [0.5] * 5], device), tensor([reach] * 2, device))
    close(found, [variances, 100 * reach**2], 0.01)


def test_the_kalman_filter_is_the_textbook_one(device):
    dt, deviation = 0.1, 3.0
    rng = np.random.default_rng(0)
    readings = START + np.arange(1, 16)[:, None, None] * [4, -2] + rng.normal(0, 2, (15, 1, 2))
    filter = KalmanMeanShift(acceleration=2, uncertainty=0.4, scale_step=0)
    # The similarity half a side from the reading, and the Gaussian through it and the peak.
    fitted = -((SIDE / 2) ** 2) / 2 / np.log(1 - (SIDE / 2) ** 2 / (2 * deviation**2) / 20)
    process = (2 * SIDE) ** 2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    parts = np.array([[1, dt], [0, 1]]), process, np.array([[1, 0]]), [[fitted * 0.4**2]]
    model = [np.kron(part, np.eye(2)) for part in parts]
    mean = np.array([START, START, 0, 0])
    covariance = np.kron(np.diag([0.05 * SIDE, 3 * SIDE]) ** 2, np.eye(2))
    for row, (_, estimate) in zip(
        readings, run(filter, readings, deviation, device, dt), strict=True
    ):
        mean, covariance = kalman(mean, covariance, *model, row[0])
        close(centers(estimate.boxes)[0], mean[:2], 0.01)
        close(estimate.velocities[0], mean[2:], 0.05)
        close(estimate.covariances[0], covariance[:2, :2], 0.01)


@pytest.mark.parametrize(("method", "holds"), [("kalman_mean_shift", True), ("mean_shift", False)])
def test_prediction_carries_a_target_across_a_gap(method, holds, device):
    tracker = Tracker(method, device=device)
    tracker.add(draw([box(5, 50)]), [box(5, 50)])
    for step in range(1, 28):
        truth, hidden = box(5 + 5 * step, 50), 12 <= step < 19
        tracks = tracker.update(draw([] if hidden else [truth]))
        assert not hidden or tracks.status[0] == Status.OCCLUDED
    assert (overlap(tracks, truth) > 0.7) == holds
