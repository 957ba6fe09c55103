"""Data association from end to end: NMS, gating and costs on the device, then the assignment."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from gputrack.association.assignment import assign
from gputrack.association.costs import cost_matrix, costs_among, no_costs
from gputrack.association.embeddings import check_lengths, margins, recognize, shortlist
from gputrack.association.index import DetectionIndex
from gputrack.cues.identity import describe
from gputrack.filters.base import Evidence
from gputrack.inputs.batch import FrameBatch
from gputrack.inputs.detections import check_detections
from gputrack.ops.transfer import read_back, send
from gputrack.state.detections import Detections, DetectorRun
from gputrack.state.galleries import Galleries
from gputrack.state.table import Table
from gputrack.state.targets import Targets

if TYPE_CHECKING:
    from gputrack.lifecycle.settings import Lifecycle


class Outcome(NamedTuple):
    """What becomes of a run's D detections. An id of 0 means none."""

    matched: np.ndarray  # int64 [D]: the id of the target that it matched
    recognized: np.ndarray  # int64 [D]: the id of a missing or retired target, by its embedding
    new: np.ndarray  # bool [D]: the confident ones that are left
    embedded: np.ndarray  # bool [D]: the confident ones that have an embedding


class Matches(NamedTuple):
    """The outcome of a detector's run for T targets. The first three count only where `matched`."""

    detections: Detections  # [T]
    descriptors: Tensor  # [T, B] of those detections
    similarity: Tensor  # [T] of those detections, by the cues
    matched: Tensor  # bool [T]
    missed: Tensor  # bool [T]: the detector ran on the target's stream, and nothing matched
    duplicate: Tensor  # bool [T]: missed, and on a detection that another target took
    expired: np.ndarray  # bool [T]
    merged: np.ndarray  # bool [T]: expired as a duplicate
    outcome: Outcome


def associate(
    rules: "Lifecycle",
    targets: Targets,
    live: Table,
    evidence: Evidence,
    batch: FrameBatch,
    run: DetectorRun,
    expiring: Tensor,
) -> Matches:
    """Match detections to the T targets of `live`: confident ones first, as ByteTrack does.

    `expiring`, bool [T, 2], says whom a miss, and a miss as a duplicate, would end. It shares the
    step's one wait for the device.
    """
    given, identities = run.detections.values, []
    if len(given):
        index, new = DetectionIndex.of(run, batch, rules).nms(rules.confident)
        found = index.detections
        descriptors = describe(batch.frames(index.streams), found.boxes)
        rated, identify = np.isin(live.streams, run.streams), None
        if live.galleries is not None and run.embeddings is not None:
            ids = live.ids[rated]
            identify = partial(margins, rules, live.galleries, ids, embeddings=run.embeddings)
            identities = [*shortlist(rules, live.galleries, index, run.embeddings), targets.misses]
        rate = partial(cost_matrix, rules, index=index, descriptors=descriptors, identify=identify)
        costs = costs_among(rated, rate, targets, evidence)
    else:
        # One row that nothing matches gives the costs something to point at.
        found, new = Detections(given.new_ones(1, 6)), run.detections.scores.bool()
        descriptors, costs = targets.descriptors[:1], no_costs(targets.boxes)
    strong = found.scores[costs.rows] >= rules.confident
    values, wanted, rows, affinity, confident, same, ending, *known = read_back(
        given, new, costs.rows, costs.affinity, strong, costs.same, expiring, *identities
    )
    _check(values, known, run, batch)

    due, last_run = ending.T
    first = assign(rows, affinity * confident)
    second = assign(rows, affinity * (~confident & (first < 0)[:, None]))
    choice, owners = np.maximum(first, second), np.zeros(len(found), np.int64)
    owners[rows[choice >= 0, choice[choice >= 0]]] = live.ids[choice >= 0]
    missed = np.isin(live.streams, run.ran) & (choice < 0)
    duplicate = missed & (same & (owners[rows] > 0)).any(1)
    # A target that was matched until now cannot be far away.
    missing = live.ids[missed & (known[3] > 0 if known else False)]

    verdict = send(np.stack([choice.clip(0), choice >= 0, missed, duplicate]), given.device)
    pick, masks = verdict[0, :, None], verdict[1:].bool()
    row, similarity = (column.gather(1, pick)[:, 0] for column in (costs.rows, costs.similarity))
    return Matches(
        found[row],
        descriptors[row],
        similarity,
        matched=masks[0],
        missed=masks[1],
        duplicate=masks[2],
        expired=(missed & due) | (duplicate & last_run),
        merged=duplicate & last_run,
        outcome=_outcome(
            rules, live.galleries, values, wanted, known, owners[: len(wanted)], missing
        ),
    )


def all_unmatched(
    rules: "Lifecycle", galleries: Galleries | None, batch: FrameBatch, run: DetectorRun
) -> Outcome:
    """Return `Matches.outcome` for a run whose streams have no targets."""
    nobody = np.zeros(len(run.detections), np.int64)
    if not len(run.detections):
        return Outcome(nobody, nobody, nobody > 0, nobody > 0)
    index, new = DetectionIndex.of(run, batch, rules).nms(rules.confident)
    identities = []
    if galleries is not None and run.embeddings is not None:
        identities = [*shortlist(rules, galleries, index, run.embeddings)]
    values, wanted, *known = read_back(run.detections.values, new, *identities)
    _check(values, known, run, batch)
    return _outcome(rules, galleries, values, wanted, known, nobody, nobody[:0])


def _check(
    values: np.ndarray, known: list[np.ndarray], run: DetectorRun, batch: FrameBatch
) -> None:
    check_detections(values, run.streams, batch.sizes(run.streams))
    if known:
        check_lengths(known[0], run)


def _outcome(
    rules: "Lifecycle",
    galleries: Galleries | None,
    values: np.ndarray,
    wanted: np.ndarray,
    known: list[np.ndarray],
    owners: np.ndarray,
    missing: np.ndarray,
) -> Outcome:
    """Offer the `wanted` detections without `owners` to the galleries; `known` is `shortlist`'s."""
    free, nobody = wanted & (owners == 0), np.zeros_like(owners)
    if galleries is None or not known:
        return Outcome(owners, nobody, free, nobody > 0)
    lengths, rows, found = known[:3]
    ids = recognize(galleries, rows, found, missing, free)
    return Outcome(
        owners, ids, free & (ids == 0), (lengths > 0) & (values[:, 4] >= rules.confident)
    )
