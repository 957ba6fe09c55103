"""The correlation filter's first view counts less at the rim of its box."""

import math

import numpy as np
import pytest
import torch

from gputrack.cues import Correlation
from tests.cues.test_cues import BOX, Bench
from tests.ops.support import frames_of, tensor


def blocks(rng, rows, columns):
    return (
        rng.integers(50, 170, (rows, columns, 1), np.uint8).repeat(4, 0).repeat(4, 1).repeat(3, 2)
    )


def test_the_first_filter_is_weighted_by_a_gaussian_on_its_box(device):
    image = blocks(np.random.default_rng(0), 24, 32)
    plain, weighted = (
        Bench(Correlation(center_prior=prior), image, device).model["recent"][0].cpu().numpy()
        for prior in (0, 0.7)
    )
    size = BOX[2:] - BOX[:2]
    pitch = (size + 2.4 * math.sqrt(size.prod())) / 32
    expected = plain.copy()
    for row, column in np.ndindex(16, 16):
        pixels = (np.array([column, row]) - 7.5) * pitch
        expected[row, column] *= math.exp(-0.7 * ((pixels / (size / 2)) ** 2).sum())
    expected *= (plain**2).sum() / (plain * expected).sum()
    np.testing.assert_allclose(weighted, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_prior_favours_a_narrow_target_over_the_background_in_its_box(seed, device):
    rng = np.random.default_rng(seed)
    ground, look = blocks(rng, 24, 32), blocks(rng, 8, 3)
    before, after = ground.copy(), ground.copy()
    before[29:61, 54:66] = after[29:61, 70:82] = look
    leads = []
    for prior in (0, 0.7):
        bench = Bench(Correlation(center_prior=prior), before, device).see(after)
        moved, stayed = bench.similarity([BOX + np.array([16, 0, 16, 0]), BOX])
        leads.append(moved - stayed)
    assert leads[1] > leads[0] + 0.05


@pytest.mark.parametrize("box", [BOX, [60, 0, 60.1, 96]])
@pytest.mark.parametrize("contrast", [0, 1])
def test_the_strongest_prior_is_finite_on_a_blank_frame_and_a_thin_box(box, contrast, device):
    frames = frames_of([blocks(np.random.default_rng(0), 24, 32) * contrast], [0], device)
    model = Correlation(center_prior=4).start(frames, tensor([box], device))
    assert all(torch.isfinite(column).all() for column in model.values())
    assert model["recent"].any() == contrast
