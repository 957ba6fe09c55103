"""The table of targets. It is never changed in place, so a step that fails changes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.parts import State
from gputrack.base.records import replace
from gputrack.ops.tensors import upload
from gputrack.state.galleries import Galleries
from gputrack.state.pieces import Pieces, patched
from gputrack.state.streams import Cadence, ClassNames, Depth, Size

_PER_STREAM = ("serials", "clocks", "cadences", "sizes", "windows", "class_names")


def _no_rows() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Table:
    """Columns [T, ...] on the device, in order of id, and what the host must know of them.

    `Targets.of(columns)` is their typed view. The filter's columns are named "filter.*", those
    of cue i "cue<i>.*", and an ensemble's "members.*". A table with no rows has no columns.
    """

    columns: Mapping[str, Tensor] = field(default_factory=dict)
    # Host copies of two columns, so that choosing rows never waits for the device.
    ids: np.ndarray = field(default_factory=_no_rows)
    streams: np.ndarray = field(default_factory=_no_rows)
    next_id: int = 1
    serials: dict[int, int] = field(default_factory=dict)  # stream -> targets started so far
    clocks: dict[int, float] = field(default_factory=dict)  # stream -> time of its last frame
    names: tuple[str, ...] = ()  # text labels; label -2 - i stands for names[i]
    cadences: dict[int, Cadence] = field(default_factory=dict)
    sizes: dict[int, Size] = field(default_factory=dict)
    windows: dict[int, Depth] = field(default_factory=dict)
    class_names: ClassNames = field(default_factory=dict)
    galleries: Galleries | None = None  # once detections have brought embeddings

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older release's pickle lacks some fields.
        vars(self).update(vars(Table()) | state)

    def __len__(self) -> int:
        return len(self.ids)

    def keep(self, rows: np.ndarray) -> "Table":
        """Keep the rows where bool `rows` [T] is true."""
        if rows.all():
            return self
        columns = {}
        if rows.any() and isinstance(self.columns, Pieces):
            columns = self.columns.select(np.flatnonzero(rows))
        elif rows.any():
            index = self._index(rows)
            columns = {name: value.index_select(0, index) for name, value in self.columns.items()}
        return replace(self, columns=columns, ids=self.ids[rows], streams=self.streams[rows])

    def put(self, rows: np.ndarray, columns: State) -> "Table":
        """Replace the rows where bool `rows` [T] is true."""
        if rows.all():
            return replace(self, columns=columns)
        if columns["ids"].is_cpu:
            return replace(self, columns=patched(self.columns, rows, columns))
        index = self._index(rows)
        merged = {
            name: old.index_copy(0, index, columns[name]) for name, old in self.columns.items()
        }
        return replace(self, columns=merged)

    def number(self, streams: np.ndarray) -> tuple["Table", np.ndarray, np.ndarray]:
        """Reserve ids and serial numbers for new targets in `streams` [B]; return them too."""
        serials, counts = np.zeros_like(streams), dict(self.serials)
        for stream in np.unique(streams).tolist():
            rows, first = streams == stream, counts.get(stream, 0)
            counts[stream] = first + int(rows.sum())
            serials[rows] = np.arange(first, counts[stream])
        ids = np.arange(len(streams)) + self.next_id
        return replace(self, next_id=self.next_id + len(ids), serials=counts), ids, serials

    def append(
        self, columns: Mapping[str, Tensor], ids: np.ndarray, streams: np.ndarray
    ) -> "Table":
        """Add rows whose ids `number` gave."""
        if len(self):
            columns = {name: torch.cat([old, columns[name]]) for name, old in self.columns.items()}
        return replace(
            self,
            columns=columns,
            ids=np.concatenate([self.ids, ids]),
            streams=np.concatenate([self.streams, streams]),
        )

    def by_id(self) -> "Table":
        """Put the rows back in order, after `append` was given ids from the past."""
        order = np.argsort(self.ids)
        index = upload(torch.from_numpy(order), self.columns["ids"].device)
        columns = {name: value.index_select(0, index) for name, value in self.columns.items()}
        return replace(self, columns=columns, ids=self.ids[order], streams=self.streams[order])

    def without_stream(self, stream: int) -> "Table":
        """Drop a stream's rows, and all else that is known of it."""
        others: dict[str, Any] = {
            name: {key: value for key, value in getattr(self, name).items() if key != stream}
            for name in _PER_STREAM
        }
        if (known := self.galleries) is not None:
            others["galleries"] = known.take(np.flatnonzero(known.records["stream"] != stream))
        return replace(self.keep(self.streams != stream), **others)

    def _index(self, rows: np.ndarray) -> Tensor:
        return upload(
            torch.from_numpy(np.flatnonzero(rows)), next(iter(self.columns.values())).device
        )


def section(columns: Mapping[str, Tensor], prefix: str) -> State:
    """Return the columns of one part, under the names that the part uses."""
    return {own: columns[name] for own, name in _names(tuple(columns), f"{prefix}.")}


@lru_cache(maxsize=256)
def _names(names: tuple[str, ...], start: str) -> list[tuple[str, str]]:
    return [(name[len(start) :], name) for name in names if name.startswith(start)]


def prefixed(state: State, prefix: str) -> State:
    """Undo `section`, and drop what the part needed for one step only."""
    return {f"{prefix}.{name}": value for name, value in state.items() if name[0] != "_"}
