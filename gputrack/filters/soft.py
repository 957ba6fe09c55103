"""Soft thresholds."""

from torch import Tensor

_WIDTH = 0.3


def ramp(values: Tensor, start: float, end: float | None = None) -> Tensor:
    """Return 0 up to `start`, rising to 1 at `end`, which by default is 0.3 above it."""
    return ((values - start) / (_WIDTH if end is None else end - start)).clamp(0, 1)


def logistic(odds: Tensor) -> Tensor:
    """Turn log-odds into probabilities. `torch.sigmoid` rounds by a value's place in the batch."""
    return 1 / (1 + (-odds).exp())
