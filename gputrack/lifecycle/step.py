"""Starting rows of the table, and moving them on by one frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gputrack.filters.base import Evidence, Step
from gputrack.lifecycle.table import Table, prefixed, section, slots_of
from gputrack.ops.boxes import mean_side
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.noise import Noise, keys
from gputrack.ops.tensors import upload
from gputrack.parts import State
from gputrack.tracks import Status

if TYPE_CHECKING:
    from gputrack.recipe import Recipe

# Cues state their learning rates for this frame rate.
_NOMINAL_FPS = 30.0
# After a long gap, one view still counts for no more than this many.
_MOST_LEARNING = 4.0


@dataclass(frozen=True)
class Moment:
    """The streams that have a new frame: their pictures, and the seconds since their last."""

    streams: tuple[int, ...]
    pictures: tuple[Picture, ...]
    dt: tuple[float, ...] = ()

    def frames(self, streams: Tensor) -> Frames:
        """Return the frames of targets in `streams` [T]."""
        return Frames(self.pictures, slots_of(streams, self.streams))

    def elapsed(self, frames: Frames) -> Tensor:
        """Return float32 [T]: each target's time step."""
        if len(set(self.dt)) == 1:
            return torch.full_like(frames.slots, self.dt[0], dtype=torch.float32)
        return upload(torch.tensor(self.dt, dtype=torch.float32), frames.device)[frames.slots]


def start(
    recipe: "Recipe",
    table: Table,
    moment: Moment,
    *,
    boxes: Tensor,
    streams: np.ndarray,
    labels: Tensor,
    seed: int,
    models: list[State] | None = None,
) -> Table:
    """Append targets with boxes [B, 4], streams and labels [B], and the cues' `models` if known."""
    table, ids, serials = table.number(streams)
    host = torch.stack(
        [*map(torch.from_numpy, (ids, streams)), keys(seed, torch.from_numpy(serials))]
    )
    id_column, stream_column, key_column = upload(host, boxes.device)
    frames = moment.frames(stream_column)
    models = models or [cue.start(frames, boxes) for cue in recipe.cues]
    state = recipe.filter.start(Evidence(recipe.cues, models, frames), boxes)
    spread = (0.05 * mean_side(boxes))[:, None].expand(-1, 2)
    columns = {
        "ids": id_column,
        "streams": stream_column,
        "keys": key_column,
        "labels": labels,
        "ages": torch.zeros_like(id_column),
        "boxes": boxes,
        "velocities": torch.zeros_like(spread),
        "covariances": torch.diag_embed(spread.square()),
        "scores": torch.ones_like(boxes[:, 0]),
        "status": torch.full_like(id_column, Status.TRACKING),
        "hidden": torch.zeros_like(boxes[:, 0]),
    }
    return table.append(columns | _part_columns(state, models), ids, streams)


def advance(recipe: "Recipe", table: Table, moment: Moment) -> Table:
    """Step the targets whose streams have a new frame; the others stay as they are."""
    rows = np.isin(table.streams, moment.streams)
    if not rows.any():
        return table
    columns = table.keep(rows).columns
    frames = moment.frames(columns["streams"])
    step = Step(
        frames=frames,
        noise=Noise(columns["keys"], columns["ages"] + 1),
        dt=moment.elapsed(frames),
        boxes=columns["boxes"],
        hidden=columns["hidden"],
        lost=columns["status"] == Status.LOST,
    )
    models = [section(columns, f"cue{i}") for i in range(len(recipe.cues))]
    evidence = Evidence(recipe.cues, models, frames)
    state, estimate = recipe.filter.step(section(columns, "filter"), evidence, step)

    hidden = (step.hidden + step.dt).masked_fill(estimate.seen, 0.0)
    # TRACKING, OCCLUDED and LOST are consecutive.
    status = (hidden > recipe.lifecycle.lost_after).long() + ~estimate.seen + Status.TRACKING
    amount = (step.dt * _NOMINAL_FPS).clamp(max=_MOST_LEARNING) * estimate.learn
    models = [cue.adapt(model, frames, estimate.boxes, amount) for cue, model in evidence]
    changed = {
        "ages": step.noise.age,
        "boxes": estimate.boxes,
        "velocities": estimate.velocities,
        "covariances": estimate.covariances,
        "scores": estimate.scores,
        "status": status,
        "hidden": hidden,
    }
    return table.put(rows, columns | changed | _part_columns(state, models))


def _part_columns(state: State, models: list[State]) -> State:
    columns = prefixed(state, "filter")
    for i, model in enumerate(models):
        columns |= prefixed(model, f"cue{i}")
    return columns
