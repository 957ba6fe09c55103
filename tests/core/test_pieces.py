"""A table whose streams step at different times, against plain copies of its columns."""

import pickle

import numpy as np
import pytest
import torch

from gputrack.state.pieces import Pieces
from gputrack.state.table import Table


def columns(count, width):
    return {"large": torch.rand(count, 2, width), "ids": torch.randint(99, (count,))}


@pytest.mark.parametrize("width", [3, 200])
def test_any_series_of_partial_steps_reads_as_whole_columns(width):
    random, rows = np.random.default_rng(0), np.arange(12)
    table = Table(plain := columns(12, width), rows, rows)
    history = []
    for _ in range(60):
        chosen = (random.random(12) < random.random()) | (rows == random.integers(12))
        some = {name: value[chosen] for name, value in plain.items()}
        torch.testing.assert_close(dict(table.keep(chosen).columns), some, rtol=0, atol=0)
        table = table.put(chosen, new := columns(chosen.sum(), width))
        plain = {name: plain[name].index_put((torch.tensor(chosen),), new[name]) for name in new}
        history.append((table, plain))
    for table, plain in history:
        copy = pickle.loads(pickle.dumps(table)).columns
        assert type(copy) is dict
        torch.testing.assert_close(copy, plain, rtol=0, atol=0)
    assert any(isinstance(table.columns, Pieces) for table, _ in history) == (width == 200)


def test_streams_that_stall_one_by_one_hold_little_memory():
    rows = np.arange(40)
    table = Table(columns(40, 200), rows, rows)
    for stalled in range(1, 40):
        table = table.put(rows >= stalled, columns(40 - stalled, 200))
        pieces = getattr(table.columns, "_pieces", [table.columns])
        assert sum(len(piece["large"]) for piece in pieces) <= 3 * 40
