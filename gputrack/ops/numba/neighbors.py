"""Nearest others by a sweep along x, which looks at about the root of all targets for each."""

import numpy as np
from torch import Tensor

from gputrack.ops.numba.runtime import kernel, prange


@kernel
def _nearest(points: np.ndarray, groups: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    count = out.shape[1]
    for place in prange(len(order)):
        t, best = order[place], np.full(count, np.inf, np.float32)
        out[t] = t
        for direction in (-1, 1):
            other = np.int64(place) + direction
            while 0 <= other < len(order) and groups[order[other]] == groups[t]:
                row = order[other]
                across, down = points[row, 0] - points[t, 0], points[row, 1] - points[t, 1]
                if across * across >= best[-1]:
                    break
                distance, rank = across * across + down * down, count - 1
                if distance < best[rank]:
                    while rank and distance < best[rank - 1]:
                        best[rank], out[t, rank] = best[rank - 1], out[t, rank - 1]
                        rank -= 1
                    best[rank], out[t, rank] = distance, row
                other += direction


def nearest(rows: Tensor, *, points: Tensor, groups: Tensor, count: int) -> Tensor:
    out = rows.new_empty(len(points), count)
    _nearest(points, groups, np.lexsort((points[:, 0].numpy(), groups.numpy())), out)
    return out.index_select(0, rows)
