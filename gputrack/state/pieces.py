"""Columns whose rows stay in the tensors of the steps that made them.

Live cameras seldom all have a frame at once. Writing each step's rows into whole new columns would
copy the models of all other streams too, which on a CPU soon costs more than the tracking.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.parts import State

# Rows under this many bytes are quicker to copy than to look up.
_SMALL = 1024
# The pieces may hold this many times the table's rows, counting those that are out of date.
_SLACK = 3


class Pieces(Mapping[str, Tensor]):
    """Reads as a dict of columns [T, ...] on the CPU, and joins a large one when it is read."""

    def __init__(
        self,
        small: dict[str, Tensor | None],
        pieces: list[State],
        owners: np.ndarray,
        places: np.ndarray,
    ) -> None:
        self._columns = small  # None for a large one
        # Row t of a large column is `pieces[owners[t]][name][places[t]]`.
        self._pieces, self._owners, self._places = pieces, owners, places

    def __getitem__(self, name: str) -> Tensor:
        if (column := self._columns[name]) is None:
            return self._large([name], np.arange(len(self._owners)))[name]
        return column

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def select(self, rows: np.ndarray) -> State:
        """Return the rows int64 [R] of all columns."""
        index, large = torch.from_numpy(rows), self._large(list(self._pieces[0]), rows)
        return {
            name: large[name] if column is None else column.index_select(0, index)
            for name, column in self._columns.items()
        }

    def _large(self, names: list[str], rows: np.ndarray) -> State:
        owners, places = self._owners[rows], self._places[rows]
        _, starts, inverse = np.unique(owners, return_index=True, return_inverse=True)
        # Pieces go in the order of their first rows, which mostly leaves nothing to reorder.
        parts = [
            (self._pieces[owner], torch.from_numpy(places[owners == owner]))
            for owner in owners[np.sort(starts)]
        ]
        order = starts[inverse].argsort(kind="stable").argsort()
        ordered, joined = (np.diff(order) == 1).all(), {}
        for name in names:
            like = self._pieces[0][name]
            column = like.new_empty(len(rows), *like.shape[1:])
            goals = column.split([len(index) for _, index in parts])
            for (piece, index), goal in zip(parts, goals, strict=True):
                torch.index_select(piece[name], 0, index, out=goal)
            joined[name] = column if ordered else column.index_select(0, torch.from_numpy(order))
        return joined


def patched(old: Mapping[str, Tensor], rows: np.ndarray, new: State) -> Mapping[str, Tensor]:
    """Return the columns `old` with `new` in the place of the rows where bool `rows` is true."""
    if not isinstance(old, Pieces):
        large = {name: value for name, value in old.items() if value.nbytes >= _SMALL * len(rows)}
        rest = {name: None if name in large else value for name, value in old.items()}
        old = Pieces(rest, [large], np.zeros(len(rows), np.int64), np.arange(len(rows)))
    index = torch.from_numpy(np.flatnonzero(rows))
    small = {
        name: None if column is None else column.index_copy(0, index, new[name])
        for name, column in old._columns.items()
    }
    pieces = [*old._pieces, {name: new[name] for name in old._pieces[0]}]
    used, owners = np.unique(np.where(rows, len(old._pieces), old._owners), return_inverse=True)
    places = np.where(rows, rows.cumsum() - 1, old._places)
    columns = Pieces(small, pieces := [pieces[k] for k in used], owners, places)
    held = sum(len(value) for piece in pieces for value in list(piece.values())[:1])
    return columns if 0 < held <= _SLACK * len(rows) else dict(columns)
