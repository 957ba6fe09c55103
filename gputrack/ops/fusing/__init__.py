"""Compile a torch function of a few numbers for each target into one kernel.

The function runs once on `Symbol`s, which record it as a scalar `Program` for one target. The
`fusing.py` of each backend turns that into a loop over the targets, or a thread for each.
"""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from gputrack.base.parts import Part, is_ours
from gputrack.ops.dispatch import TRACING, backend, using
from gputrack.ops.fusing import rules  # noqa: F401
from gputrack.ops.fusing.calling import Caller, leaves
from gputrack.ops.fusing.program import DTYPES, INT, ROW, Program
from gputrack.ops.fusing.symbol import NotFusable, Symbol, tracing

__all__ = ["NotFusable", "fused", "row_count", "row_numbers"]

P = ParamSpec("P")
R = TypeVar("R")

_KEPT = 32  # kernels for each function, which a search over settings would otherwise pile up


def fused(definition: Callable[P, R]) -> Callable[P, R]:
    """Make a torch function one kernel on the backends "numba" and "triton".

    Arguments and results are float32, int64 and bool tensors [T, ...] with few numbers in a row,
    and hashable constants, nested in tuples, lists, dicts and dataclasses. The first tensor gives
    T. Of `Frames`, there are `sizes` and `slots`. A kernel is compiled for each set of constants
    and row shapes. Tensors that are not used cost nothing, and may be large.

    A row may read others, as `x[rows]` or from a table of another length, but nothing may be
    reduced across rows. `rules.py` lists the operations; any other raises `NotFusable`.
    """
    # By backend, the latest first. A list is replaced and never changed, as threads may share it.
    compiled: dict[str, list[Callable[[Any], Any]]] = {}

    @wraps(definition)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if (name := backend()) in ("torch", TRACING):
            return definition(*args, **kwargs)
        given, calls = (args, kwargs), compiled.get(name, [])
        for call in calls:
            if (result := call(given)) is not NotImplemented:
                if call is not calls[0]:
                    compiled[name] = [call, *(other for other in calls if other is not call)]
                return result
        if not _fits(given) or (new := _compile(definition, given, name)) is None:
            return definition(*args, **kwargs)
        compiled[name] = [new, *calls[: _KEPT - 1]]
        return new(given)

    return run


def row_numbers(like: Tensor) -> Tensor:
    """Return int64 [T]: 0 to T - 1, for `like` [T, ...]. It works in a `fused` function too."""
    if isinstance(like, Symbol):
        return cast(Tensor, Symbol.of(ROW, (1,), INT))
    return torch.arange(len(like), device=like.device)


def row_count(like: Tensor) -> Any:
    """Return T, for `like` [T, ...], to compare with tensors. It works in a `fused` function."""
    return Symbol.of(tracing.get().rows(0), (), INT) if isinstance(like, Symbol) else len(like)


def _fits(given: Any) -> bool:
    """A user's subclass may do anything, and a user's cue may answer with any tensor."""
    tensors = [leaf for leaf in leaves(given) if isinstance(leaf, Tensor)]
    constants = tuple(leaf for leaf in leaves(given) if not isinstance(leaf, Tensor))
    try:
        hash(constants)
    except TypeError:
        return False
    parts = [value for value in constants if isinstance(value, Part)]
    parts += [inner for part in parts for inner in vars(part).values() if isinstance(inner, Part)]
    ours = all(is_ours(type(part)) for part in parts)
    rows = all(tensor.ndim and tensor.dtype in DTYPES for tensor in tensors)
    return ours and rows and len({tensor.is_cpu for tensor in tensors}) == 1


def _compile(definition: Any, given: Any, name: str) -> Callable[[Any], Any] | None:
    """Return None where the tensors' lengths differ, so that torch must broadcast, or raise."""
    caller = Caller(program := Program())
    token = tracing.set(program)
    try:
        with _disable_current_modes(), using(TRACING):
            args, kwargs = caller.read(given)
            caller.write(definition(*args, **kwargs))
    finally:
        tracing.reset(token)
    schedule, lengths = program.schedule(), [len(tensor) for tensor in caller.inputs]
    loads = [node for _, node, _ in schedule if node.op in ("load", "rows")]
    used = sorted({node.value for node in loads})
    by_row = {0} | {node.value for node in loads if node.operands[:1] == (ROW,)}
    if any(n != lengths[0] if k in by_row else not n for k, n in enumerate(lengths)):
        return None
    build = import_module(f"gputrack.ops.{name}.fusing").build
    kernel = build(definition.__name__.strip("_<>"), program, schedule, used)
    return caller.finish(kernel, used, by_row)
