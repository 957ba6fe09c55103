# mypy: allow-untyped-defs
"""The counter-based generator in one kernel; the bits equal the definition's."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import noise
from gputrack.ops.triton.runtime import launch, program

_GOLDEN = tl.constexpr(noise.GOLDEN % (1 << 64))
_MIX_1 = tl.constexpr(noise.MIX_1 % (1 << 64))
_MIX_2 = tl.constexpr(noise.MIX_2 % (1 << 64))
_BLOCK = 256


@triton.jit(do_not_specialize=["first", "count", "total"])
def _uniform(keys, ages, out, first, count, total, BLOCK: tl.constexpr):
    at = program() * BLOCK + tl.arange(0, BLOCK)
    target = tl.minimum(at, total - 1) // count
    counter = (tl.load(ages + target) << 32) + first + at % count
    bits = tl.load(keys + target).to(tl.uint64) + counter.to(tl.uint64) * _GOLDEN
    bits = (bits ^ (bits >> 30)) * _MIX_1
    bits = (bits ^ (bits >> 27)) * _MIX_2
    bits = bits ^ (bits >> 31)
    tl.store(out + at, ((bits >> 41).to(tl.float32) + 0.5) * 2.0**-23, at < total)


def uniform(key: Tensor, age: Tensor, *, purpose: int, count: int) -> Tensor:
    """int64 [T] keys and ages -> float32 [T, count]."""
    out = key.new_empty(len(key), count, dtype=torch.float32)
    grid = (triton.cdiv(out.numel(), _BLOCK),)
    launch(_uniform, grid, key, age, out, purpose << 24, count, out.numel(), BLOCK=_BLOCK)
    return out
