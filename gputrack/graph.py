"""The step with static shapes, and its replay as a CUDA graph."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.parts import State
from gputrack.inputs.batch import FrameBatch
from gputrack.methods.recipe import Recipe
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.tensors import holding_constants, per_target
from gputrack.ops.transfer import send
from gputrack.state.table import Table
from gputrack.state.targets import Targets
from gputrack.step import advance

_KEPT = 3  # graphs, each with its own copy of the frames, the state and the temporaries
# A replay's box may be so many pixels off. Rounding may tip a choice for a few targets in many.
_PIXELS, _SCORE, _TIPPED = 0.5, 0.05, 0.02


class Graphs:
    """Steps without detections, replayed from a graph for each capacity and set of frame sizes.

    The step that captures a graph runs as usual. The next does too, and checks the replay. After
    any failure there is a warning, and all steps run as usual.
    """

    def __init__(self) -> None:
        self._steps: dict[Any, StaticStep] = {}
        self._failed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphs, ()

    def advance(self, recipe: Recipe, table: Table, batch: FrameBatch, seed: int) -> Table:
        """Return what `step.advance` does without detections."""
        if self._failed or not batch.holds(table.streams).any():
            return advance(recipe, table, batch, None, seed)
        key = capacity(len(table)), tuple(sorted(table.sizes.items()))
        if (static := self._steps.pop(key, None)) and static.checked:
            self._steps[key] = static
            return static(table, batch)
        usual = advance(recipe, table, batch, None, seed)
        try:
            if static is None:
                self._steps = dict(list(self._steps.items())[1 - _KEPT :])
                static = StaticStep(recipe, table, batch)
            else:
                _compare(static(table, batch), usual)
                static.checked = True
            self._steps[key] = static
        except Exception as error:  # A driver or a user's cue may raise anything.
            self._steps, self._failed = {}, True
            text = f"graph=True has no effect from here on, as {type(error).__name__}: {error}"
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        return usual


def capacity(targets: int) -> int:
    """Round a number of targets up, by at most a quarter, to one of a few numbers of rows."""
    unit = 1 << max(3, targets.bit_length() - 3)
    return -(-targets // unit) * unit


@dataclass(frozen=True)
class _Batch(FrameBatch):
    steps: Any = None  # float32 [rows]: `dt`, on the device

    def elapsed(self, frames: Frames) -> Tensor:
        return self.steps


class StaticStep:
    """A captured step, all of whose inputs are tensors that keep their shapes and addresses.

    Spare rows fill the capacity. With the rows of streams that have no new frame, they form a
    stream of their own, so they change no other target. Their results are dropped.
    """

    def __init__(self, recipe: Recipe, table: Table, batch: FrameBatch) -> None:
        rows, self.checked = capacity(len(table)), False
        self._recipe, self._streams = recipe, sorted(table.sizes)
        self._columns = {
            name: column[:1].expand(rows, *column.shape[1:]).contiguous()
            for name, column in table.columns.items()
        }
        boxes, bgr = Targets.of(table.columns).boxes, batch.pictures[0].bgr
        self._control = boxes.new_zeros(3, rows)  # each row's picture, dt, and whether it is live
        sizes = [table.sizes[stream] for stream in self._streams]
        memory = boxes.new_zeros(sum(3 * w * h for w, h in sizes), dtype=torch.uint8)
        self._pictures = [
            Picture(flat.view(h, w, 3).movedim(2, 0), bgr)
            for flat, (w, h) in zip(memory.split([3 * w * h for w, h in sizes]), sizes, strict=True)
        ]
        self._load(table, batch)
        self._constants: list[Tensor] = []
        with holding_constants(self._constants):
            self._results, self._replay = capture(self._step, boxes.device)

    def __call__(self, table: Table, batch: FrameBatch) -> Table:
        """Return `table` one step on, in tensors of its own."""
        self._load(table, batch)
        self._replay()
        results = {name: column[: len(table)] for name, column in self._results.items()}
        _copy(new := {name: torch.empty_like(column) for name, column in results.items()}, results)
        return replace(table, columns={**table.columns, **new})

    def _load(self, table: Table, batch: FrameBatch) -> None:
        _copy({name: column[: len(table)] for name, column in self._columns.items()}, table.columns)
        slots = np.searchsorted(self._streams, batch.streams)
        for slot, (pixels, bgr) in zip(slots, batch.pictures, strict=True):
            own = self._pictures[slot]
            own.pixels.copy_(pixels if bgr == own.bgr else pixels.flip(0))
        control = np.array([[len(self._streams)], [batch.dt[0]], [0]], np.float32)
        control = control.repeat(self._control.shape[1], 1)
        live = np.flatnonzero(batch.holds(table.streams))
        which = np.searchsorted(batch.streams, table.streams[live])
        control[:, live] = slots[which], np.take(batch.dt, which), np.ones(len(live))
        self._control.copy_(send(control, self._control.device))

    def _step(self) -> State:
        """Return the columns that a step changes."""
        slots, dt, live = self._control
        old, pictures = self._columns | {"streams": slots.long()}, (*self._pictures,)
        batch = _Batch(tuple(range(len(pictures) + 1)), pictures + pictures[:1], steps=dt)
        rows = np.zeros(len(slots), np.int64)  # The host takes all rows for live ones.
        new, live = advance(self._recipe, Table(old, rows, rows), batch, None, 0).columns, live > 0
        return {
            name: column.where(per_target(live, column), old[name]).contiguous()
            for name, column in new.items()
            if column is not old[name]
        }


def capture(step: Callable[[], State], device: torch.device) -> tuple[State, Callable[[], None]]:
    """Record `step` as a CUDA graph. Return its results' tensors, and a call that refills them."""
    if device.type != "cuda":
        raise RuntimeError(f"a CUDA graph needs a CUDA device, not {device}")
    current, side = torch.cuda.current_stream(device), torch.cuda.Stream(device)
    side.wait_stream(current)
    with torch.cuda.stream(side):
        step()  # Compiling, planning FFTs and uploading constants cannot be recorded.
    graph = torch.cuda.CUDAGraph()
    # Other threads, such as a detector's, may use the device meanwhile.
    with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
        results = step()
    current.wait_stream(side)
    return results, graph.replay


def _copy(to: State, source: Mapping[str, Tensor]) -> None:
    """Copy columns in one launch for each dtype."""
    for dtype in {column.dtype for column in to.values()}:
        names = [name for name, column in to.items() if column.dtype == dtype]
        torch._foreach_copy_([to[name] for name in names], [source[name] for name in names])


def _compare(replayed: Table, usual: Table) -> None:
    a, b = Targets.of(replayed.columns), Targets.of(usual.columns)
    near = ((a.boxes - b.boxes).abs() <= _PIXELS).all(1) & ((a.scores - b.scores).abs() <= _SCORE)
    if (off := int((~(near & (a.ages == b.ages))).sum())) > _TIPPED * len(usual):
        raise RuntimeError(f"its first replay differs from the usual step for {off} targets")
