"""Whether a target is tentative, tracked, occluded or lost."""

from torch import Tensor

from gputrack.lifecycle.settings import Lifecycle
from gputrack.ops.fusing import fused
from gputrack.state.targets import Targets

NEVER = 1e30
"""A `shown_until` that does not come."""


def of(rules: Lifecycle, targets: Targets) -> Tensor:
    """Return int64 [T], by the longer of the time out of view and the time past `shown_until`."""
    timers = targets.hidden, targets.since_match, targets.shown_from, targets.shown_until
    return _of(*timers, rules.lost_after)


@fused
def _of(
    hidden: Tensor, since_match: Tensor, shown_from: Tensor, shown_until: Tensor, lost_after: float
) -> Tensor:
    unseen = hidden.maximum(since_match - shown_until)
    # TRACKING, OCCLUDED and LOST are 1, 2 and 3, and TENTATIVE is 0.
    return (3 - (unseen <= 0).long() - (unseen <= lost_after).long()) * (since_match >= shown_from)
