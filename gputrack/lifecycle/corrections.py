"""Putting a target back where a person says that it is."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle.births import start
from gputrack.lifecycle.checks import check_columns
from gputrack.state.table import Table
from gputrack.state.targets import Targets

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe

# Who the target is. All else was learnt, perhaps from the drift, and nothing tells since when.
_KEPT = ("ids", "keys", "labels", "classes", "votes", "detected")
# Seconds of matches that a correction counts as. With none, the first miss would retire it.
_CONFIRMED = 1e-3


def restart(
    recipe: "Recipe", table: Table, batch: FrameBatch, rows: np.ndarray, boxes: Tensor
) -> Table:
    """Start the cues and the filter of some targets afresh.

    Args:
        recipe: The method.
        table: All targets.
        batch: The frame of their stream.
        rows: bool [T]: the K targets to restart.
        boxes: [K, 4] xyxy, in the order of the table.

    Returns:
        The table, with those targets at rest in their boxes.
    """
    old, others = table.keep(rows), table.keep(np.zeros_like(rows))
    labels = Targets.of(old.columns).labels
    new = start(recipe, others, batch, boxes=boxes, streams=old.streams, labels=labels, seed=0)
    kept = {name: old.columns[name] for name in _KEPT}
    targets = Targets.of({**new.columns, **kept}, len(recipe.cues))
    columns = replace(targets, matched_for=torch.where(targets.detected, _CONFIRMED, 0.0)).columns()
    check_columns(recipe, columns, table.columns)
    return table.put(rows, columns)
