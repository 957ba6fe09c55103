"""Compile a torch function of a few numbers for each target into one kernel.

The function runs once on `Symbol`s, which record it as a scalar `Program` for one target. The
`fusing.py` of each backend turns that into a loop over the targets, or a thread for each.
"""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from gputrack.base.parts import Part, is_ours
from gputrack.ops.dispatch import TRACING, backend, using
from gputrack.ops.fusing import rules  # noqa: F401
from gputrack.ops.fusing.program import DTYPES, INT, ROW, Column, Program
from gputrack.ops.fusing.symbol import NotFusable, Symbol, lift, refuse, tracing
from gputrack.ops.fusing.trees import builder, flatten

__all__ = ["NotFusable", "fused", "row_count", "row_numbers"]

P = ParamSpec("P")
R = TypeVar("R")

# Kernels and calls kept for a function. Other settings, or numbers of targets, would pile them up.
_KEPT = 128
_describe = attrgetter("shape", "dtype", "is_cpu")


def fused(definition: Callable[P, R]) -> Callable[P, R]:
    """Make a torch function one kernel on the backends "numba" and "triton".

    Arguments and results are float32, int64 and bool tensors [T, ...] with few numbers in a row,
    and hashable constants, nested in tuples, lists, dicts and dataclasses. The first tensor gives
    T. Of `Frames`, there are `sizes` and `slots`. A kernel is compiled for each set of constants
    and row shapes. Tensors that are not used cost nothing, and may be large.

    A row may read others, as `x[rows]` or from a table of another length, but nothing may be
    reduced across rows. `rules.py` lists the operations; any other raises `NotFusable`.
    """
    kernels: dict[Any, _Kernel] = {}
    calls: dict[Any, Callable[[list[Tensor]], Any] | None] = {}

    @wraps(definition)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if (name := backend()) in ("torch", TRACING):
            return definition(*args, **kwargs)
        tensors: list[Tensor] = []
        structure: list[Any] = [name, len(args)]
        flatten((*args, kwargs) if kwargs else args, tensors, structure)
        try:
            call = calls.get(key := (*structure, *map(_describe, tensors)), ...)
        except TypeError:  # A user's part need not be hashable.
            call = None
        if call is ...:
            call = None
            if _fits(tensors, structure):
                rows = *structure, *((tensor.shape[1:], tensor.dtype) for tensor in tensors)
                kernel = kernels.get(rows) or _Kernel(definition, args, kwargs, name)
                call = _keep(kernels, rows, kernel).bind([len(tensor) for tensor in tensors])
            _keep(calls, key, call)
        return call(tensors) if call else definition(*args, **kwargs)

    return run


def row_numbers(like: Tensor) -> Tensor:
    """Return int64 [T]: 0 to T - 1, for `like` [T, ...]. It works in a `fused` function too."""
    if isinstance(like, Symbol):
        return cast(Tensor, Symbol.of(ROW, (1,), INT))
    return torch.arange(len(like), device=like.device)


def row_count(like: Tensor) -> Any:
    """Return T, for `like` [T, ...], to compare with tensors. It works in a `fused` function."""
    return Symbol.of(tracing.get().rows(0), (), INT) if isinstance(like, Symbol) else len(like)


def _keep(cache: dict[Any, R], key: Any, value: R) -> R:
    if len(cache) >= _KEPT:
        cache.clear()
    cache[key] = value
    return value


def _fits(tensors: list[Tensor], key: list[Any]) -> bool:
    """A user's subclass may do anything, and a user's cue may answer with any tensor."""
    ours = all(is_ours(type(value)) for value in key if isinstance(value, Part))
    rows = all(tensor.ndim and tensor.dtype in DTYPES for tensor in tensors)
    return ours and rows and len({tensor.is_cpu for tensor in tensors}) == 1


def _trace(definition: Any, args: Any, kwargs: Any) -> tuple[Program, Callable[..., Any]]:
    """Return the program, and what makes the result from a list of its inputs and outputs."""
    program, symbols = Program(), []
    places: dict[int, int] = {}

    def read(tensor: Tensor) -> int:
        symbols.append(Symbol(program.input(tensor.dtype, tensor.shape[1:]), tensor.dtype))
        return places.setdefault(id(symbols[-1]), len(places))

    def write(value: Any) -> int:
        if id(value) not in places:
            if value.shape[:1] != (1,):
                refuse("a result without a row for each target")
            nodes = map(program.node, lift(value).numbers.flatten().tolist())
            program.outputs.append(Column(value.dtype, tuple(value.shape[1:]), tuple(nodes)))
        return places.setdefault(id(value), len(places))

    token = tracing.set(program)
    try:
        args, kwargs = builder((args, kwargs), read)(symbols)
        before = [symbol.numbers.clone() for symbol in symbols]
        result = builder(definition(*args, **kwargs), write)
    finally:
        tracing.reset(token)
    if not all(symbol.numbers.equal(old) for symbol, old in zip(symbols, before, strict=True)):
        refuse("an operation that changes an argument in place")
    return program, result


class _Kernel:
    """A function, compiled for one set of constants and row shapes."""

    def __init__(self, definition: Any, args: Any, kwargs: Any, backend: str) -> None:
        with _disable_current_modes(), using(TRACING):
            program, self._result = _trace(definition, args, kwargs)
        schedule = program.schedule()
        loads = [node for _, node, _ in schedule if node.op in ("load", "rows")]
        self._used = sorted({node.value for node in loads})
        self._by_row = {node.value for node in loads if node.operands[:1] == (ROW,)}
        build = import_module(f"gputrack.ops.{backend}.fusing").build
        self._run = build(definition.__name__.strip("_<>"), program, schedule, self._used)

    def bind(self, lengths: list[int]) -> Callable[[list[Tensor]], Any] | None:
        """Return the call for tensors of these lengths; None if torch must broadcast, or raise."""
        count, used, kernel, result = lengths[0], self._used, self._run, self._result
        if any(lengths[k] != count if k in self._by_row else not lengths[k] for k in used):
            return None
        sizes = [lengths[k] for k in used]

        def call(tensors: list[Tensor]) -> Any:
            inputs = [tensors[k].contiguous() for k in used]
            return result(tensors + kernel(tensors[0], count, inputs, sizes))

        return call
