"""What the cues share that measure a match against the target's usual one."""

import math

from torch import Tensor

# A match whose logarithm is this far under the usual one's is as bad as none.
_DEPTH = 2.0


def ratio_score(ratio: Tensor, sharpness: float) -> Tensor:
    """Match / usual match -> 0 where it is 1, -sharpness for none, a little over 0 for a better.

    A logarithm, so that adding cues multiplies their ratios and each of them can veto a box.
    """
    return ratio.clamp(math.exp(-_DEPTH), 1.5).log() * (sharpness / _DEPTH)


def log_ratio(score: Tensor, sharpness: float) -> Tensor:
    """Undo `ratio_score`, but for the logarithm."""
    return score * (_DEPTH / sharpness)
