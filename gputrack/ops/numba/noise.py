"""The counter-based generator, in one pass."""

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.noise import GOLDEN, MIX_1, MIX_2
from gputrack.ops.numba.runtime import kernel, prange

_GOLDEN, _MIX_1, _MIX_2 = (np.uint64(value % (1 << 64)) for value in (GOLDEN, MIX_1, MIX_2))


@kernel
def _uniform(key: np.ndarray, age: np.ndarray, purpose: int, out: np.ndarray) -> None:
    for t in prange(len(key)):
        first = np.uint64((age[t] << 32) + (purpose << 24))
        for i in range(out.shape[1]):
            bits = np.uint64(key[t]) + (first + np.uint64(i)) * _GOLDEN
            bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
            bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
            top = np.int32((bits ^ (bits >> np.uint64(31))) >> np.uint64(41))
            out[t, i] = (np.float32(top) + np.float32(0.5)) * np.float32(2.0**-23)


def uniform(key: Tensor, age: Tensor, *, purpose: int, count: int) -> Tensor:
    out = torch.empty(len(key), count, dtype=torch.float32)
    _uniform(key, age, purpose, out)
    return out
