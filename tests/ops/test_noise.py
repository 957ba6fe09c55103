import numpy as np
import torch
from scipy import stats

from gputrack.ops.noise import Noise, keys, uniform

MASK, GOLDEN = (1 << 64) - 1, 0x9E3779B97F4A7C15


def mix(bits):
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 & MASK
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB & MASK
    return bits ^ bits >> 31


def noise(device, seed=0, targets=8, age=1):
    key = keys(seed, torch.arange(targets, device=device))
    return Noise(key, torch.full_like(key, age))


def test_draws_are_splitmix64_in_unbounded_integers(device, backend):
    assert mix(GOLDEN) == 0xE220A8397B1DCDAF  # the generator's first output from a state of 0
    key, age = [0, -1, 2**63 - 1, -(2**63), 12345], [0, 1, 77, 2**30, 5]
    found = uniform(*torch.tensor([key, age], device=device), purpose=200, count=37)
    counters = [[(a << 32) + (200 << 24) + i for i in range(37)] for a in age]
    expected = [
        [((mix(k + c * GOLDEN & MASK) >> 41) + 0.5) / 2**23 for c in row]
        for k, row in zip(key, counters, strict=True)
    ]
    assert found.tolist() == expected


def test_distributions(device, backend):
    flat = noise(device).uniform(0, 5000).cpu().numpy().ravel()
    assert flat.min() > 0 and flat.max() < 1
    assert stats.kstest(flat, "uniform").pvalue > 0.01
    assert stats.kstest(noise(device).normal(1, 5000).cpu().numpy().ravel(), "norm").pvalue > 0.01


def test_seeds_targets_ages_and_purposes_are_uncorrelated(device, backend):
    draws = [
        noise(device, seed, 3, age).uniform(purpose, 4000)
        for seed in (0, 1)
        for age in (1, 2)
        for purpose in (0, 1)
    ]
    correlation = np.corrcoef(torch.cat(draws).cpu().numpy()) - np.eye(24)
    assert abs(correlation).max() < 4.5 / 4000**0.5


def test_a_target_draws_the_same_in_any_batch(device, backend):
    together = noise(device)
    torch.manual_seed(1)
    alone = Noise(together.key[5:6], together.age[5:6]).normal(3, 2, 9)
    torch.manual_seed(2)
    torch.testing.assert_close(alone[0], together.normal(3, 2, 9)[5])
