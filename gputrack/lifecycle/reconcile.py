"""What a detector's run does to the table: matches, misses, births and retirements."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputrack.filters.base import Evidence
from gputrack.inputs.detections import Detections, check_detections
from gputrack.lifecycle import association
from gputrack.lifecycle.association import SAME, K, Pairs
from gputrack.lifecycle.moment import Moment
from gputrack.lifecycle.settings import Lifecycle
from gputrack.lifecycle.transfer import read_back, send
from gputrack.ops.boxes import centers, iou, mean_side
from gputrack.ops.tensors import per_target
from gputrack.parts import State

NOMINAL_FPS = 30.0
"""Cues state their learning rates, and the lifecycle its trust, for this frame rate."""

# A target's pace is its mean velocity over about this many seconds of matches.
_PACE_MEMORY = 0.7


class Births(NamedTuple):
    """The detections that start targets."""

    values: Tensor  # [B, 6], as in Detections
    streams: np.ndarray  # [B]


class Outcome(NamedTuple):
    """A run's effect on the T targets that were stepped."""

    columns: State
    matched: Tensor  # bool [T]
    retired: np.ndarray  # bool [T]
    births: Births


def records(boxes: Tensor, *, detected: bool) -> State:
    """Return the columns that new targets with boxes [B, 4] need in order to meet detections."""
    zero = torch.zeros_like(boxes[:, 0])
    return {
        "detected": torch.full_like(zero, detected, dtype=torch.bool),  # born from a detection
        "anchors": boxes,  # the box at the last match
        "paces": torch.zeros_like(boxes[:, :2]),  # its velocity, measured between matches
        "waited": zero,  # seconds since the last match
        "known": zero,  # seconds from the start to the last match
        "misses": torch.zeros_like(zero, dtype=torch.int64),  # runs since the last match
        "doubled": torch.zeros_like(zero, dtype=torch.int64),  # runs spent on another's detection
        "likeness": torch.full_like(zero, 0.7),  # the cues' usual similarity at a match
    }


def first_births(rules: Lifecycle, moment: Moment, found: Detections) -> Births:
    """Return the births of a run whose streams have no targets."""
    _, fresh = _screened(rules, moment, found)
    values, wanted = read_back(found.values, fresh)
    check_detections(values, found.streams, moment.sizes(found.streams))
    return _births(found, wanted)


def reconcile(
    rules: Lifecycle,
    columns: State,
    streams: np.ndarray,
    evidence: Evidence,
    moment: Moment,
    found: Detections,
) -> Outcome:
    """Meet the targets in `streams` [T], whose `columns` hold this step's estimate, with a run."""
    device = found.values.device
    usable, fresh = _screened(rules, moment, found)
    span, width = association.spans(found.streams, streams)
    if width:
        pairs = association.rate(rules, columns, evidence, usable, send(span, device), width)
    else:
        nothing = torch.zeros_like(columns["boxes"][:, :1])
        usable, pairs = usable.new_ones(1, 6), Pairs(nothing.long(), nothing, nothing)
    leaving = _is_leaving(columns, evidence.frames.sizes)
    overlap = iou(columns["boxes"][:, None], usable[pairs.rows, :4])
    # The step's one wait for the device.
    values, wanted, index, affinity, scores, overlaps, doomed, doubled, mortal = read_back(
        found.values,
        fresh,
        pairs.rows,
        pairs.affinity,
        usable[pairs.rows, 4],
        overlap,
        _is_doomed(rules, columns) | leaving,
        columns["doubled"],
        columns["detected"],
    )
    check_detections(values, found.streams, moment.sizes(found.streams))

    choice, taken = _match(rules, index, affinity, scores, overlaps, len(values))
    missed = np.isin(streams, found.ran) & (choice < 0)
    twin = missed & ((affinity > 0) & (overlaps > SAME) & taken[index]).any(1)
    retired = missed & mortal & (doomed | (twin & (doubled >= K("dbl", 100))))
    verdict = send(np.stack([choice, missed, twin]), device)
    columns = _after_run(rules, columns, usable, pairs, verdict[0], *verdict[1:].bool())
    return Outcome(columns, verdict[0] >= 0, retired, _births(found, wanted & ~taken[:-1]))


def _screened(rules: Lifecycle, moment: Moment, found: Detections) -> tuple[Tensor, Tensor]:
    """Return the detections [D, 6] as `screen` does, and bool [D]: which may start a target."""
    values = found.values
    if not len(values):
        return values, values[:, 0].bool()
    span, width = association.spans(found.streams, found.streams)
    rows = np.arange(len(values))[:, None]
    known = send(np.hstack([moment.sizes(found.streams), span, rows]), values.device)
    usable = association.screen(values, known[:, :2].float(), rules)
    again = association.repeated(usable, known[:, 4], known[:, 2:4], found=usable, width=width)
    return usable, (usable[:, 4] >= rules.confident) & ~again


def _match(
    rules: Lifecycle,
    index: np.ndarray,
    affinity: np.ndarray,
    scores: np.ndarray,
    overlaps: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's chosen candidate or -1 [T], and which detections are taken [D + 1]."""
    confident = scores >= rules.confident
    first = association.assign(index, affinity * confident)
    # A weak detection is believed only where the pixels already put the target.
    second = association.assign(
        index, affinity * (~confident & (overlaps >= 0.5) & (first < 0)[:, None])
    )
    choice, taken = np.maximum(first, second), np.zeros(count + 1, bool)
    taken[index[choice >= 0, choice[choice >= 0]]] = True
    return choice, taken


def _is_doomed(rules: Lifecycle, columns: State) -> Tensor:
    """Return bool [T]: the targets that one more miss retires."""
    overdue = (columns["waited"] > rules.retire_after) & (columns["misses"] > 0)
    return overdue | (columns["known"] <= K("young", 0))


def _is_leaving(columns: State, frame: Tensor) -> Tensor:
    """Return bool [T]: whether each target's course has taken it out of its frame [T, 2]."""
    center = centers(association.course(columns))
    return ((center < 0) | (center > frame)).any(1)


def _after_run(
    rules: Lifecycle,
    columns: State,
    found: Tensor,
    pairs: Pairs,
    choice: Tensor,
    missed: Tensor,
    twin: Tensor,
) -> State:
    """Return the columns after each target took its candidate `choice` [T], or was `missed`."""
    matched, pick = choice >= 0, choice.clamp(min=0)[:, None]
    detection = found[pairs.rows.gather(1, pick)[:, 0]]
    boxes, waited, known = columns["boxes"], columns["waited"], columns["known"]
    # The tracker's own error grows with every frame since the last match; the detector's does not.
    doubt = torch.full_like(waited, 1 - rules.trust).pow(
        (waited * NOMINAL_FPS).clamp(min=1) ** K("tp", 0.5)
    )
    held = (iou(boxes, detection[:, :4]) >= K("held", 0.5)) & (columns["hidden"] == 0)
    answer = torch.lerp(detection[:, :4], boxes, (doubt * held)[:, None])

    # Resting on a short memory of standing still keeps two close matches from giving a wild pace.
    memory = known.clamp(max=K("pm", _PACE_MEMORY))[:, None] + 0.1
    moved = centers(answer) - centers(columns["anchors"])
    pace = (columns["paces"] * memory + moved) / (memory + waited[:, None])
    similarity = pairs.similarity.gather(1, pick)[:, 0]
    zero = torch.zeros_like(waited)
    new = {
        "boxes": answer,
        "velocities": torch.where(held[:, None], columns["velocities"], pace),
        "covariances": torch.where(
            held[:, None, None], columns["covariances"], fresh_spread(answer)
        ),
        "scores": columns["scores"].maximum(detection[:, 4]),
        "labels": torch.where(columns["labels"] == -1, detection[:, 5].long(), columns["labels"]),
        "hidden": zero,
        "anchors": answer,
        "paces": pace,
        "waited": zero,
        "known": known + waited,
        "likeness": torch.lerp(columns["likeness"], similarity, waited / (memory[:, 0] + waited)),
    }
    changed = {
        name: torch.where(per_target(matched, value), value, columns[name])
        for name, value in new.items()
    }
    changed["misses"] = (columns["misses"] + missed) * ~matched
    changed["doubled"] = (columns["doubled"] + twin) * (twin | ~(matched | missed))
    return columns | changed


def fresh_spread(boxes: Tensor) -> Tensor:
    """Return [T, 2, 2]: the covariance of the centre of boxes [T, 4] that were just given."""
    return torch.diag_embed((0.05 * mean_side(boxes)).square()[:, None].expand(-1, 2))


def _births(found: Detections, rows: np.ndarray) -> Births:
    index = send(np.flatnonzero(rows), found.values.device)
    return Births(found.values[index], found.streams[rows])




