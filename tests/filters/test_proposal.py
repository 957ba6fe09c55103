import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gputrack.filters import KalmanParticleFilter, Motion, ParticleFilter
from gputrack.filters.proposal import propose
from gputrack.ops.boxes import centers
from tests.filters.gaussian import SIDE, START, kalman, run
from tests.ops.support import close, tensor

STRIDE, DEVIATION = 4.0, 2.0
WALK = Motion(position=STRIDE / SIDE, velocity=0, size=0, growth=0, persistence=0, leap=1)
BOOTSTRAP = ParticleFilter(particles=4000, motion=WALK)


def guided(**settings):
    return KalmanParticleFilter(
        particles=4000, motion=WALK, measurement=DEVIATION / SIDE, **settings
    )


def readings(cues):
    rng = np.random.default_rng(cues)
    path = START + rng.normal(0, STRIDE, (12, 1, 2)).cumsum(0)
    return path + rng.normal(0, DEVIATION, (12, cues, 2))


@pytest.mark.parametrize(
    ("filter", "cues"),
    [
        (BOOTSTRAP, 1),
        (guided(), 1),
        (guided(starts=4000), 2),
        (guided(starts=7), 3),
        (guided(covariance="carried"), 2),
    ],
)
def test_the_posterior_is_the_exact_one(filter, cues, device):
    mean, covariance, eye = np.full(2, START), np.zeros((2, 2)), np.eye(2)
    model = eye, STRIDE**2 * eye, np.tile(eye, (cues, 1)), DEVIATION**2 * np.eye(2 * cues)
    rows = readings(cues)
    for row, (_, estimate) in zip(rows, run(filter, rows, DEVIATION, device), strict=True):
        mean, covariance = kalman(mean, covariance, *model, row.ravel())
        close(centers(estimate.boxes)[0], mean, 0.15 * covariance[0, 0] ** 0.5)
        close(estimate.covariances[0], covariance, 0.2 * covariance[0, 0])


def test_it_keeps_a_larger_effective_sample_than_the_bootstrap_filter(device):
    def effective(filter):
        states = run(filter, readings(2), DEVIATION, device)
        return np.array([1 / (2 * s["log_weights"]).exp().sum().item() for s, _ in states])

    ours, theirs = effective(guided()), effective(BOOTSTRAP)
    assert (ours > theirs).all() and ours.mean() > 3 * theirs.mean()


def test_one_proposal_against_algorithm_1_with_full_matrices(device):
    rng = np.random.default_rng(0)
    process, carried, errors = (
        rng.uniform(0.5, 3, 4),
        rng.uniform(0, 2, 4),
        rng.uniform(1, 4, (3, 4)),
    )
    innovations, noise = rng.normal(0, 2, (3, 4)), rng.normal(size=4)
    model = np.eye(4), np.diag(process), np.tile(np.eye(4), (3, 1)), np.diag(errors.ravel())
    mean, covariance = kalman(np.zeros(4), np.diag(carried), *model, innovations.ravel())
    draw = mean + np.linalg.cholesky(covariance) @ noise
    prior = multivariate_normal.logpdf(draw, cov=np.diag(process))

    given = (process, carried, innovations, 1 / errors, noise)
    offset, variances, log_ratio = propose(*(tensor(x, device)[..., None, :, None] for x in given))
    close(offset[0, :, 0], draw)
    close(variances[0, :, 0], np.diag(covariance))
    close(log_ratio, [[prior - multivariate_normal.logpdf(draw, mean, covariance)]])
