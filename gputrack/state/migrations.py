"""Bringing a snapshot from an older release up to date, one format version at a time."""

from collections.abc import Callable
from typing import NamedTuple

from torch.nn.functional import pad

from gputrack.base.parts import State
from gputrack.state import hypotheses_2


class Pattern(NamedTuple):
    """What a migration knows of the recipe that is to take the state."""

    columns: State  # those of one new target
    padding: float  # of the first cue's window, or 0 if it has none


Migration = Callable[[State, Pattern], State]
"""Takes a table's columns, and returns them in the next version's form."""

_NAMES_2 = {
    "anchors": "matched_boxes",
    "paces": "matched_velocities",
    "portraits": "descriptors",
    "likeness": "usual_similarity",
    "waited": "since_match",
    "known": "matched_for",
    "doubled": "duplicate_runs",
    "filter.spread": "filter.covariance",
    "filter.places": "filter.centers",
    "filter.strengths": "filter.matches",
    "filter.latest": "filter.velocity",
    "filter.steady": "filter.mean_velocity",
    "filter.surprise": "filter.innovation",
    "filter.doubt": "filter.weak_for",
}
# The papers' methods have these since version 2. They start at zero, and learn from the next view.
_BLANK_2 = ("filter.ring_colors", "filter.ring_mask", "cue2.first", "cue2.recent")


def _to_2(columns: State, today: Pattern) -> State:
    pattern = today.columns
    # A user's own filter keeps its names.
    columns = {k if k in pattern else _NAMES_2.get(k, k): value for k, value in columns.items()}
    if {"labels", "detected"} <= columns.keys():
        # A detected target's label counts as one vote.
        labels, rest = columns["labels"][:, None], (0, pattern["votes"].shape[1] - 1)
        columns["classes"] = pad(labels, rest, value=-1)
        columns["votes"] = pad(((labels != -1) & columns["detected"][:, None]).float(), rest)
    for name in _BLANK_2:
        if name in pattern and name not in columns and "boxes" in columns:
            columns[name] = pattern[name].new_zeros(len(columns["boxes"]), *pattern[name].shape[1:])
    return hypotheses_2.completed(hypotheses_2.regridded(columns, pattern, today.padding), pattern)


_CHAIN: tuple[Migration, ...] = (_to_2,)
VERSION = len(_CHAIN) + 1
"""The format version of the snapshots and files that this release writes."""


def migrate(columns: State, version: int, pattern: Pattern) -> State:
    """Return the `columns` of a snapshot of `version` in today's form, which `pattern` shows."""
    for migration in _CHAIN[version - 1 :]:
        columns = migration(columns, pattern)
    return columns
