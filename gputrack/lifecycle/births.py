"""Starting targets: from the user's boxes, and from detections that match no target."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gputrack.base.parts import State
from gputrack.cues.guard import guarded
from gputrack.cues.identity import describe
from gputrack.filters.base import Evidence
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle import members
from gputrack.lifecycle.checks import check_columns, check_room
from gputrack.lifecycle.matches import fresh_covariances
from gputrack.lifecycle.status import NEVER
from gputrack.lifecycle.votes import first_votes
from gputrack.ops.noise import keys
from gputrack.ops.tensors import upload
from gputrack.ops.transfer import send
from gputrack.state.detections import DetectorRun
from gputrack.state.table import Table
from gputrack.state.targets import Targets
from gputrack.tracks import Status

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe


def start(
    recipe: "Recipe",
    table: Table,
    batch: FrameBatch,
    *,
    boxes: Tensor,
    streams: np.ndarray,
    labels: Tensor,
    seed: int,
    models: list[State] | None = None,
    scores: Tensor | None = None,
) -> Table:
    """Append targets with boxes [B, 4], streams and labels [B], and the cues' `models` if known.

    Targets with `scores` [B] come from a detector: they start TENTATIVE, and retire by themselves.
    """
    check_room(recipe, len(table) + len(boxes))
    table, ids, serials = table.number(streams)
    host = [*map(torch.from_numpy, (ids, streams)), keys(seed, torch.from_numpy(serials))]
    id_column, stream_column, key_column = upload(torch.stack(host), boxes.device)
    frames, cues = batch.frames(stream_column), guarded(recipe.cues)
    models = models or [cue.start(frames, boxes) for cue in cues]
    zero, detected = torch.zeros_like(boxes[:, 0]), scores is not None
    probation = detected * recipe.lifecycle.confirm_after
    classes, votes = first_votes(labels, zero if scores is None else scores.clamp(min=1e-3))
    columns = Targets(
        ids=id_column,
        streams=stream_column,
        keys=key_column,
        labels=labels,
        classes=classes,
        votes=votes,
        ages=zero.long(),
        boxes=boxes,
        velocities=torch.zeros_like(boxes[:, :2]),
        covariances=fresh_covariances(boxes),
        scores=zero + 1 if scores is None else scores,
        status=torch.full_like(id_column, Status.TENTATIVE if probation else Status.TRACKING),
        hidden=zero,
        detected=torch.full_like(zero, detected, dtype=torch.bool),
        matched_boxes=boxes,
        matched_velocities=torch.zeros_like(boxes[:, :2]),
        descriptors=describe(frames, boxes),
        usual_similarity=zero,
        since_match=zero,
        matched_for=zero,
        misses=zero.long(),
        duplicate_runs=zero.long(),
        credible=torch.ones_like(zero, dtype=torch.bool),
        shown_from=zero + probation,
        shown_until=zero + NEVER,
        filter=recipe.filter.start(Evidence(cues, models, frames), boxes),
        models=models,
        members=members.start(recipe.ensemble, frames, boxes),
    ).columns()
    if len(table):
        check_columns(recipe, columns, table.columns)
    return table.append(columns, ids, streams)


def start_detected(
    recipe: "Recipe",
    table: Table,
    batch: FrameBatch,
    run: DetectorRun,
    seed: int,
    unmatched: np.ndarray,
) -> Table:
    """Start a target on each detection where bool `unmatched` [D] is true."""
    if not unmatched.any():
        return table
    new = run.detections[send(np.flatnonzero(unmatched), run.detections.values.device)]
    return start(
        recipe,
        table,
        batch,
        boxes=new.boxes.contiguous(),
        streams=run.streams[unmatched],
        labels=new.labels.long(),
        seed=seed,
        scores=new.scores.contiguous(),
    )
