"""Small values on a device, placed there without stalling it."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor; from the host to CUDA, through pinned memory and without waiting."""
    if device.type != "cuda" or tensor.device.type != "cpu":
        return tensor.to(device)
    # Always a copy: the caller may overwrite its own buffer while the transfer runs.
    staged = torch.empty_like(tensor, pin_memory=True).copy_(tensor)
    return staged.to(device, non_blocking=True)


@lru_cache(maxsize=1024)
def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return nested tuples of numbers as a tensor, uploaded once. Never write to the result."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def per_target(values: Tensor, like: Tensor) -> Tensor:
    """View `values` [T] so that it broadcasts against `like` [T, ...]."""
    return values.view(-1, *[1] * (like.dim() - 1))


def blend(old: Tensor, new: Tensor, rate: Tensor) -> Tensor:
    """Move `old` [T, ...] towards `new` by `rate` [T], which counts as at most 1."""
    return torch.lerp(old, new, per_target(rate.clamp(max=1), old))
