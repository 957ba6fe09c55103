"""Choose between an operation's torch definition and its twins, and keep to a memory budget."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

# Small enough that a chunk's temporaries stay near the processor's caches.
CPU_BUDGET = 32 << 20
TRACING = "tracing"
"""The backend while a `fused` function is recorded: every operation is its whole definition."""

_current: ContextVar[tuple[str, int]] = ContextVar("backend", default=("torch", CPU_BUDGET))


@contextmanager
def using(backend: str, budget: int = CPU_BUDGET) -> Iterator[None]:
    """Run operations on `backend`, with `budget` bytes for a definition's temporaries."""
    token = _current.set((backend, budget))
    try:
        yield
    finally:
        _current.reset(token)


def backend() -> str:
    """Return the backend on which operations run now."""
    return _current.get()[0]


def memory_budget() -> int:
    """Return the bytes that an operation's temporaries may take now."""
    return _current.get()[1]


@cache
def twin(definition: Callable[..., Any], backend: str) -> Callable[..., Any] | None:
    """Find the twin of `ops/MODULE.py`'s function in `ops/BACKEND/MODULE.py`, if it has one."""
    module = f"gputrack.ops.{backend}.{definition.__module__.rpartition('.')[2]}"
    if backend in ("torch", TRACING) or find_spec(module) is None:
        return None
    return getattr(import_module(module), definition.__name__, None)


def op(cost: Callable[..., int] | None = None) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark a torch definition as a hot operation, which a backend's twin may stand in for.

    Positional arguments are per target (tensors [T, ...], `Frames` or None) and keywords are
    shared. `cost` takes the same arguments and gives the bytes of temporaries for one target;
    where all targets together would exceed the budget, the definition runs on chunks of them.
    """

    def mark(definition: Callable[P, R]) -> Callable[P, R]:
        @wraps(definition)
        def run(*rows: Any, **shared: Any) -> Any:
            backend, budget = _current.get()
            call: Callable[..., Any] = twin(definition, backend) or definition
            if call is not definition or cost is None or backend == TRACING:
                return call(*rows, **shared)
            total, chunk = len(rows[0]), max(1, budget // max(1, cost(*rows, **shared)))
            if total <= chunk:
                return call(*rows, **shared)
            parts = [
                call(
                    *(row if row is None else row[start : start + chunk] for row in rows), **shared
                )
                for start in range(0, total, chunk)
            ]
            if isinstance(parts[0], tuple):
                return tuple(torch.cat(column) for column in zip(*parts, strict=True))
            return torch.cat(parts)

        return run

    return mark
