"""The table's columns as a typed record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from torch import Tensor

from gputrack.base.parts import State
from gputrack.base.records import replace
from gputrack.ops.tensors import per_target
from gputrack.state.table import prefixed, section


@dataclass(frozen=True, kw_only=True)
class Targets:
    """All that is known of T targets. Tensors are float32 [T], and times in seconds, unless noted.

    A *match* is a detection that was assigned to the target, and a *run* one call of the detector.
    """

    ids: Tensor  # int64
    streams: Tensor  # int64
    keys: Tensor  # int64: the seed of the target's noise
    labels: Tensor  # int64
    classes: Tensor  # int64 [T, K]: the labels that its matches had most...
    votes: Tensor  # [T, K] ...and the fading sums of their scores
    ages: Tensor  # int64: steps since the start
    boxes: Tensor  # [T, 4]
    velocities: Tensor  # [T, 2] of the centre, in pixels a second
    covariances: Tensor  # [T, 2, 2] of the centre
    scores: Tensor
    status: Tensor  # int64: a Status
    hidden: Tensor  # time since the filter last saw the target

    detected: Tensor  # bool: started by a detection, not by the user
    matched_boxes: Tensor  # [T, 4] at the last match
    matched_velocities: Tensor  # [T, 2] measured between matches
    descriptors: Tensor  # [T, B] the appearance descriptor, learnt from matches alone
    usual_similarity: Tensor  # of the cues, at a match
    since_match: Tensor  # time since the last match
    matched_for: Tensor  # time from the start to the last match
    misses: Tensor  # int64: runs since the last match
    duplicate_runs: Tensor  # int64: runs in a row spent on another target's detection
    # These three follow from the rest, but spare the steps between runs from working them out.
    credible: Tensor  # bool: false while the detector misses the target
    shown_from: Tensor  # it may be visible from this `since_match`...
    shown_until: Tensor  # ...until this one

    filter: State
    models: list[State]  # one for each cue
    members: State  # what an ensemble adds; see `lifecycle/members.py`

    @classmethod
    def of(cls, columns: Mapping[str, Tensor], cues: int = 0) -> "Targets":
        """View a table's columns, with the models of its first `cues` cues."""
        return cls(
            **{name: columns[name] for name in _SHARED},
            filter=section(columns, "filter"),
            models=[section(columns, f"cue{i}") for i in range(cues)],
            members=section(columns, "members"),
        )

    def columns(self) -> State:
        """Undo `of`."""
        columns = {name: getattr(self, name) for name in _SHARED}
        return columns | part_columns(self.filter, self.models) | prefixed(self.members, "members")

    def bare(self) -> "Targets":
        """Leave out the parts' states and models, which a `fused` function need not sort."""
        return replace(self, filter={}, models=[], members={})

    def where(self, rows: Tensor, other: "Targets") -> "Targets":
        """Keep the rows where bool `rows` [T] is true, and take the rest from `other`."""
        chosen = {
            name: own.where(per_target(rows, own), getattr(other, name))
            for name in _SHARED
            if (own := getattr(self, name)) is not getattr(other, name)
        }
        return replace(self, **chosen)


def part_columns(state: State, models: Sequence[State]) -> State:
    """Name the columns of a filter's `state` and of its cues' `models`."""
    columns = prefixed(state, "filter")
    for i, model in enumerate(models):
        columns |= prefixed(model, f"cue{i}")
    return columns


_SHARED = tuple(item.name for item in fields(Targets) if item.type is Tensor)
