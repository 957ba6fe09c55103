"""Spreading work that a target need not do in every step, so that each step has a like load."""

from torch import Tensor

from gputrack.filters.base import Step

# Until a target is this many steps old, every step is its turn.
_YOUNG = 6


def turns(seconds: float, step: Step) -> Tensor:
    """Return [T]: 0 between a target's turns, `seconds` apart; on one, the steps it stands for."""
    steps = (seconds / step.dt).round().clamp(1, 8).where(step.noise.age >= _YOUNG, 1)
    return steps * ((step.noise.key + step.noise.age) % steps.long() == 0)
