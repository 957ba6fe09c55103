"""Giving detections their ids, old or new, and keeping the galleries that tell which."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gputrack.association.matching import Outcome
from gputrack.base.errors import InputError
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle.births import start, start_detected
from gputrack.lifecycle.checks import check_room
from gputrack.lifecycle.corrections import restart
from gputrack.lifecycle.settings import Lifecycle
from gputrack.ops.transfer import send
from gputrack.state.detections import DetectorRun
from gputrack.state.galleries import RECORD, SLOTS, Galleries
from gputrack.state.table import Table

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe

# Seconds of embeddings that a slot sums. A sum is steadier than one view, and dilutes an occluder.
_STRETCH = 2.0
# The most retired ids that a stream remembers.
_REMEMBERED = 256


def current(rules: Lifecycle, table: Table, embeddings: Tensor | None) -> Galleries | None:
    """Return the galleries that still count; empty ones for the first `embeddings` [D, E]."""
    if (galleries := table.galleries) is not None:
        records = galleries.records
        recent = _now(table, records["stream"]) - records["seen"] <= rules.remember_for
        kept = np.where(records["retired"], recent, np.isin(records["id"], table.ids))
        retired = np.flatnonzero(kept & records["retired"])
        retired = retired[np.lexsort((-records["seen"][retired], records["stream"][retired]))]
        streams = records["stream"][retired]
        kept[retired] = np.arange(len(retired)) - np.searchsorted(streams, streams) < _REMEMBERED
        galleries = galleries.take(np.flatnonzero(kept)) if kept.any() else None
    if embeddings is None:
        return galleries
    if galleries is None:
        none = embeddings.new_zeros(0, SLOTS, embeddings.shape[1])
        return Galleries(np.zeros(0, RECORD), none, embeddings.new_zeros(0))
    if (length := galleries.embeddings.shape[2]) != embeddings.shape[1]:
        raise InputError(
            f"detections has embeddings of length {embeddings.shape[1]}, and earlier ones had "
            f"{length}; use one model for all frames and streams of a tracker"
        )
    return galleries


def remember(table: Table, ids: np.ndarray) -> Table:
    """Let the retiring `ids` come back, unless only one detection ever showed them."""
    if table.galleries is None:
        return table
    records = table.galleries.records.copy()
    records["retired"] |= np.isin(records["id"], ids) & (records["matches"] > 1)
    return replace(table, galleries=replace(table.galleries, records=records))


def admit(
    recipe: "Recipe", table: Table, batch: FrameBatch, run: DetectorRun, outcome: Outcome, seed: int
) -> Table:
    """Bring the recognised targets back, start the new ones, and extend the galleries."""
    table = _bring_back(recipe, table, batch, run, outcome.recognized, seed)
    ids = outcome.matched + outcome.recognized
    ids[outcome.new] = table.next_id + np.arange(outcome.new.sum())
    table = start_detected(recipe, table, batch, run, seed, outcome.new)
    return _learn(table, run, ids * outcome.embedded)


def _bring_back(
    recipe: "Recipe", table: Table, batch: FrameBatch, run: DetectorRun, ids: np.ndarray, seed: int
) -> Table:
    """Start afresh, confirmed and under its old id, each detection that has one in `ids` [D]."""
    if not ids.any():
        return table
    rows = np.flatnonzero(ids)[np.argsort(ids[ids > 0])]
    device = run.detections.values.device
    if len(gone := rows[~np.isin(ids[rows], table.ids)]):
        check_room(recipe, len(table) + len(gone))
        found, streams = run.detections[send(gone, device)], run.streams[gone]
        new = start(
            recipe,
            table.keep(np.zeros(len(table), bool)),
            batch,
            boxes=found.boxes.contiguous(),
            streams=streams,
            labels=found.labels.long(),
            seed=seed,
            scores=found.scores.contiguous(),
        )
        columns = {**new.columns, "ids": send(ids[gone], device)}
        table = replace(table, serials=new.serials).append(columns, ids[gone], streams).by_id()
    boxes = run.detections[send(rows, device)].boxes.contiguous()
    return restart(recipe, table, batch, np.isin(table.ids, ids[rows]), boxes)


def _learn(table: Table, run: DetectorRun, ids: np.ndarray) -> Table:
    """Add each detection's embedding to the gallery of its target in `ids` [D]; 0 means none."""
    galleries, rows = table.galleries, np.flatnonzero(ids)
    if galleries is None or run.embeddings is None or not len(rows):
        return table
    ids, now, device = ids[rows], _now(table, run.streams[rows]), run.embeddings.device
    unknown = ~np.isin(ids, galleries.records["id"])
    if count := int(unknown.sum()):
        added = np.zeros(count, RECORD)
        added["id"], added["stream"] = ids[unknown], run.streams[rows[unknown]]
        added["opened"] = now[unknown]
        records = np.concatenate([galleries.records, added])
        blank = galleries.embeddings.new_zeros(count, *galleries.embeddings.shape[1:])
        embeddings = torch.cat([galleries.embeddings, blank])
        labels = torch.cat([galleries.labels, galleries.labels.new_zeros(count)])
        galleries = Galleries(records, embeddings, labels).take(np.argsort(records["id"]))

    records = galleries.records.copy()
    own = records[places := np.searchsorted(records["id"], ids)]
    full = now - own["opened"] >= _STRETCH
    # The first slot stays, so that a run of wrong matches cannot replace the whole gallery.
    own["slot"][full], own["opened"][full] = own["slot"][full] % (SLOTS - 1) + 1, now[full]
    own["matches"], own["seen"], own["retired"] = own["matches"] + 1, now, False
    records[places] = own
    row, place, slot, kept = send(np.stack([rows, places, own["slot"], ~full]), device)
    sums = galleries.embeddings[place, slot] * kept[:, None] + run.embeddings[row]
    embeddings = galleries.embeddings.index_put((place, slot), sums)
    labels = galleries.labels.index_copy(0, place, run.detections.labels[row])
    return replace(table, galleries=Galleries(records, embeddings, labels))


def _now(table: Table, streams: np.ndarray) -> np.ndarray:
    """Return the time of the last frame of each of `streams` [N]."""
    known, inverse = np.unique(streams, return_inverse=True)
    return np.array([table.clocks.get(stream, 0.0) for stream in known.tolist()])[inverse]
