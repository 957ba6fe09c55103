"""Resamplers: weights [T, N] that sum to 1 and uniform draws [T, N] -> ancestors int64 [T, N]."""

from collections.abc import Callable

import torch
from torch import Tensor


def multinomial(weights: Tensor, draws: Tensor) -> Tensor:
    """Independent draws, by binary search in the cumulative weights (Nummiaro's figure 2)."""
    cumulative = weights.cumsum(1)
    chosen = torch.searchsorted(cumulative, draws * cumulative[:, -1:])
    return chosen.clamp_(max=weights.shape[1] - 1)


def stratified(weights: Tensor, draws: Tensor) -> Tensor:
    """One draw in each of N equal strata."""
    return multinomial(weights, (_slots(weights) + draws) / weights.shape[1])


def systematic(weights: Tensor, draws: Tensor) -> Tensor:
    """The same draw in each of N equal strata: the least noise of the four."""
    return stratified(weights, draws[:, :1])


def residual(weights: Tensor, draws: Tensor) -> Tensor:
    """floor(N w) certain copies of each particle; independent draws fill the rest."""
    expected = weights * weights.shape[1]
    copies = expected.floor()
    filled, slots = copies.cumsum(1), _slots(weights).expand_as(weights).contiguous()
    certain = torch.searchsorted(filled, slots, right=True)
    return torch.where(slots < filled[:, -1:], certain, multinomial(expected - copies, draws))


RESAMPLERS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def resample(
    log_weights: Tensor, draws: Tensor, *, resampler: str, below: float
) -> tuple[Tensor, Tensor]:
    """Resample the targets whose effective sample size, 1 / sum(w^2), is under `below` x N.

    Takes log-weights and draws [T, N]; returns ancestors and the new log-weights, [T, N] each.
    """
    weights = log_weights.softmax(1)
    due = weights.square().sum(1, keepdim=True) * (below * weights.shape[1]) > 1
    same = torch.arange(weights.shape[1], device=weights.device)
    ancestors = torch.where(due, RESAMPLERS[resampler](weights, draws), same)
    return ancestors, log_weights.masked_fill(due, 0.0)


def _slots(weights: Tensor) -> Tensor:
    return torch.arange(weights.shape[1], device=weights.device, dtype=weights.dtype)
