"""Retiring the targets that the detector no longer finds, and merging duplicates."""

import numpy as np
import torch
from torch import Tensor

from gputrack.association.gating import predicted_boxes
from gputrack.association.matching import Matches
from gputrack.lifecycle.identities import remember
from gputrack.lifecycle.settings import Lifecycle
from gputrack.ops.boxes import centers
from gputrack.ops.fusing import fused
from gputrack.state.table import Table
from gputrack.state.targets import Targets

# A target that spends this many runs in a row on another's detection is its duplicate.
_DUPLICATE_RUNS = 3


@fused
def expiring(rules: Lifecycle, targets: Targets, frame: Tensor) -> Tensor:
    """Return bool [T, 2]: whom a miss would retire, and whom one more run as a duplicate would.

    `frame` [T, 2] has the frames' sizes. A target that the user added never retires.
    """
    center = centers(predicted_boxes(targets)[0])
    left = ((center < 0) | (center > frame)).any(1)
    overdue = (targets.since_match > rules.retire_after) & (targets.misses > 0)
    due = left | overdue | (targets.matched_for == 0)
    return (
        torch.stack([due, targets.duplicate_runs >= _DUPLICATE_RUNS - 1], 1)
        & targets.detected[:, None]
    )


def retire(table: Table, rows: np.ndarray, matches: Matches) -> Table:
    """Drop the targets that this run ended, among those where bool `rows` is true."""
    kept = np.ones_like(rows)
    kept[rows] = ~matches.expired
    return remember(table, table.ids[rows][matches.expired & ~matches.merged]).keep(kept)
