"""Carrying a stream's targets over to frames of another size."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from gputrack.base.records import replace
from gputrack.cues.guard import guarded
from gputrack.filters.base import Evidence
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle import members
from gputrack.lifecycle.checks import check_columns
from gputrack.lifecycle.members import Member
from gputrack.ops.frames import Frames
from gputrack.ops.transfer import send
from gputrack.state.streams import Size
from gputrack.state.table import Table
from gputrack.state.targets import Targets

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe


def fit_to_frames(recipe: "Recipe", table: Table, batch: FrameBatch) -> Table:
    """Note each frame's size, and rescale the targets of a stream whose last frame had another."""
    shapes = (picture.pixels.shape for picture in batch.pictures)
    new = {s: Size(w, h) for s, (_, h, w) in zip(batch.streams, shapes, strict=True)}
    changed = [stream for stream, size in new.items() if table.sizes.get(stream, size) != size]
    if changed and (rows := np.isin(table.streams, changed)).any():
        moved = table.keep(rows)
        before = np.array([table.sizes[stream] for stream in changed])
        factors = batch.sizes(moved.streams) / before[np.searchsorted(changed, moved.streams)]
        targets = Targets.of(moved.columns, len(recipe.cues))
        frames = batch.frames(targets.streams)
        targets = _rescaled(
            recipe, targets, frames, send(factors.astype(np.float32), frames.device)
        )
        check_columns(recipe, columns := targets.columns(), table.columns)
        table = table.put(rows, columns)
    return replace(table, sizes=table.sizes | new)


def _rescaled(recipe: "Recipe", targets: Targets, frames: Frames, factors: Tensor) -> Targets:
    """Multiply all that is in pixels by `factors` [T, 2], for x and y."""
    corners = factors.repeat(1, 2)
    new = [_member(member, frames, factors) for member in members.split(recipe, targets)]
    return replace(
        members.joined(new, targets),
        boxes=targets.boxes * corners,
        velocities=targets.velocities * factors,
        covariances=targets.covariances * factors[:, None] * factors[..., None],
        matched_boxes=targets.matched_boxes * corners,
        matched_velocities=targets.matched_velocities * factors,
    )


def _member(member: Member, frames: Frames, factors: Tensor) -> Member:
    parts, targets = member
    boxes, velocities = targets.boxes * factors.repeat(1, 2), targets.velocities * factors
    models = [cue.rescale(m, factors) for cue, m in zip(parts.cues, targets.models, strict=True)]
    try:
        state = parts.filter.rescale(targets.filter, boxes, velocities, factors)
    except NotImplementedError:  # a filter that never meets detections need not define `correct`
        state = parts.filter.start(Evidence(guarded(parts.cues), models, frames), boxes)
    return Member(parts, replace(targets, boxes=boxes, filter=state, models=models))
