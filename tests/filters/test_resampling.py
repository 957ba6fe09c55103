import numpy as np
import pytest
import torch

from gputrack.filters.resampling import RESAMPLERS, resample

WEIGHTS = [0.0, 0.31, 0.02, 0.0, 0.4, 0.17, 0.1, 0.0]


def offspring(name, device, trials=4000):
    draws = torch.rand(trials, 8, generator=torch.Generator().manual_seed(0)).to(device)
    ancestors = RESAMPLERS[name](torch.tensor([WEIGHTS] * trials, device=device), draws)
    return torch.nn.functional.one_hot(ancestors, 8).sum(1).cpu().numpy()


@pytest.mark.parametrize("name", RESAMPLERS)
def test_offspring_are_unbiased_and_never_of_a_zero_weight(name, device):
    counts = offspring(name, device)
    np.testing.assert_allclose(counts.mean(0), np.multiply(WEIGHTS, 8), atol=0.08)
    assert not counts[:, [0, 3, 7]].any()


def test_each_scheme_keeps_its_own_promise(device):
    counts = {name: offspring(name, device) for name in RESAMPLERS}
    expected = np.multiply(WEIGHTS, 8)
    assert abs(counts["systematic"] - expected).max() < 1
    assert abs(counts["stratified"] - expected).max() < 2
    assert (counts["residual"] >= np.floor(expected)).all()
    np.testing.assert_allclose(
        counts["multinomial"].var(0), expected * (1 - expected / 8), rtol=0.1
    )
    noise = {name: value.var(0).sum() for name, value in counts.items()}
    assert noise["systematic"] < noise["stratified"] < noise["multinomial"] > noise["residual"]


@pytest.mark.parametrize("name", RESAMPLERS)
@pytest.mark.parametrize("draw", [2.0**-24, 1 - 2.0**-24])
def test_the_most_extreme_draws_choose_a_live_particle(name, draw, device):
    weights = torch.tensor([WEIGHTS, [0.125] * 8], device=device)
    ancestors = RESAMPLERS[name](weights, torch.full_like(weights, draw))
    assert (weights.gather(1, ancestors) > 0).all()


def test_only_a_target_with_a_small_effective_sample_is_resampled(device):
    # Effective sizes of 3.3 and 1.8, at an offset where plain weights would vanish.
    weights = torch.tensor([[0.4, 0.3, 0.2, 0.1], [0.05, 0.05, 0.7, 0.2]], device=device)
    log_weights = weights.log() - 500
    ancestors, after = resample(log_weights, weights * 0 + 0.5, resampler="systematic", below=0.5)
    assert ancestors.tolist() == [[0, 1, 2, 3], [2, 2, 2, 3]]
    assert torch.equal(after[0], log_weights[0]) and not after[1].any()
