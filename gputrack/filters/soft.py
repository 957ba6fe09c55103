"""Soft thresholds."""

from torch import Tensor

_WIDTH = 0.3
# A probability counts as no surer than this, either way.
_UNSURE = 0.02


def ramp(values: Tensor, start: float, end: float | None = None) -> Tensor:
    """Return 0 up to `start`, rising to 1 at `end`, which by default is 0.3 above it."""
    return ((values - start) / (_WIDTH if end is None else end - start)).clamp(0, 1)


def logistic(odds: Tensor) -> Tensor:
    """Turn log-odds into probabilities. `torch.sigmoid` rounds by a value's place in the batch."""
    return 1 / (1 + (-odds).exp())


def log_odds(probabilities: Tensor) -> Tensor:
    """Undo `logistic`, but keep the result within about 4 of zero."""
    bounded = probabilities.clamp(_UNSURE, 1 - _UNSURE)
    return (bounded / (1 - bounded)).log()
