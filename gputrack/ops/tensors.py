"""Small values on a device, placed there without stalling it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any

import torch
from torch import Tensor

_FAKE = torch._C._TorchDispatchModeKey.FAKE
_held: ContextVar[list[Tensor] | None] = ContextVar("held", default=None)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor; from the host to CUDA, through pinned memory and without waiting."""
    if device.type != "cuda" or tensor.device.type != "cpu":
        return tensor.to(device)
    # Always a copy: the caller may overwrite its own buffer while the transfer runs.
    staged = torch.empty_like(tensor, pin_memory=True).copy_(tensor)
    return staged.to(device, non_blocking=True)


def kept(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Make a function's tensor only once for the same arguments. Never write to the result."""

    @lru_cache(maxsize=1024)
    def once(mode: Any, *arguments: Any) -> Tensor:
        with torch.inference_mode(False):
            return make(*arguments)

    @wraps(make)
    def get(*arguments: Any) -> Tensor:
        # A tracer's fake tensors must never stand in for real ones.
        tensor = once(torch._C._get_dispatch_mode(_FAKE), *arguments)
        if (held := _held.get()) is not None:
            held.append(tensor)
        return tensor

    return get


@kept
def _constant(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return nested tuples of numbers as a tensor, uploaded once. Never write to the result.

    That upload waits, so it is for settings. Values that change between steps go by `table`.
    """
    return _constant(values, device, dtype)


@contextmanager
def holding_constants(held: list[Tensor]) -> Iterator[None]:
    """For a CUDA graph: make each `table` a constant, and keep all that are used in `held`."""
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)


def table(rows: Sequence[Any], device: torch.device, dtype: torch.dtype) -> Tensor:
    """Put a row for each stream on `device`, without waiting. Equal rows give a single one."""
    if len(set(rows)) == 1:
        return constant((rows[0],), device, dtype)
    if _held.get() is not None:
        return constant(tuple(rows), device, dtype)
    return upload(torch.tensor(rows, dtype=dtype, device="cpu"), device)


def known_zero(values: Tensor) -> bool:
    """Whether `values` [T] are all 0. False on a GPU, which would have to stop to say so."""
    return values.is_cpu and not any(values.tolist())


def per_target(values: Tensor, like: Tensor) -> Tensor:
    """View `values` [T] so that it broadcasts against `like` [T, ...]."""
    return values.view(-1, *[1] * (like.dim() - 1))


def blend(old: Tensor, new: Tensor, rate: Tensor) -> Tensor:
    """Move `old` [T, ...] towards `new` by `rate` [T], which counts as at most 1."""
    return torch.lerp(old, new, per_target(rate.clamp(max=1), old))


def only(active: Tensor | None, values: Tensor) -> Tensor:
    """Return `values` [T, ...], with zeros where bool `active` [T] is given and false."""
    return values if active is None else values.where(per_target(active, values), 0)
