"""Targets that start from a known histogram and wait to appear: Nummiaro's section 6."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.errors import InputError
from gputrack.filters.particle import ParticleFilter
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle.births import start
from gputrack.lifecycle.checks import check_room
from gputrack.ops.boxes import around
from gputrack.ops.noise import Noise
from gputrack.ops.tensors import upload
from gputrack.state.table import Table
from gputrack.state.targets import Targets
from gputrack.tracks import Status

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe


def start_waiting(
    recipe: "Recipe",
    table: Table,
    batch: FrameBatch,
    *,
    histograms: Tensor,
    sizes: Tensor,
    regions: Tensor,
    labels: Tensor,
    seed: int,
) -> Table:
    """Append LOST targets with histograms [B, bins] and sizes [B, 2] to the batch's one stream.

    Their particles wait in regions [B, R, 4], which are shares of the frame.
    """
    streams = np.full(len(sizes), batch.streams[0], np.int64)
    frames = batch.frames(upload(torch.from_numpy(streams), sizes.device))
    boxes = around(frames.sizes / 2, sizes)
    models = [cue.start(frames, boxes) for cue in recipe.cues]
    if not isinstance(recipe.filter, ParticleFilter) or [*map(list, models)] != [["histogram"]]:
        raise InputError(
            f"method={recipe.name!r} cannot start from a histogram alone; use 'color_pf', or "
            "another ParticleFilter with one ColorHistogram"
        )
    if recipe.ensemble is not None:
        raise InputError("an ensemble cannot start from a histogram alone; give ensemble=None")
    bins = models[0]["histogram"].shape[1]
    if histograms.shape[1] != bins:
        raise InputError(
            f"histogram has {histograms.shape[1]} bins and this tracker {bins}; "
            "take it from Tracker.histograms of a tracker with the same settings"
        )
    check_room(recipe, len(table) + len(boxes))
    empty = table.keep(np.zeros(len(table), bool))
    new = start(
        recipe,
        empty,
        batch,
        boxes=boxes,
        streams=streams,
        labels=labels,
        seed=seed,
        models=[{"histogram": histograms}],
    )
    targets = Targets.of(new.columns, len(models))
    state: Any = targets.filter
    state = recipe.filter.wait_in(state, regions, frames.sizes, Noise(targets.keys, targets.ages))
    columns = replace(
        targets,
        filter=state,
        status=torch.full_like(targets.status, Status.LOST),
        scores=torch.zeros_like(targets.scores),
        hidden=torch.full_like(targets.hidden, recipe.lifecycle.lost_after + 1),
    ).columns()
    counted = replace(table, next_id=new.next_id, serials=new.serials)
    return counted.append(columns, new.ids, streams)
