"""Mean shift, in which each box stops as soon as it has converged."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.numba.histogram import Code, encode, f32, place, read_bins
from gputrack.ops.numba.runtime import helper, kernel, prange


@helper
def _centroid(
    bins: np.ndarray, weight: np.ndarray, points: np.ndarray, model: np.ndarray, counts: np.ndarray
) -> tuple[Any, Any]:
    """(10) and (13). Overwrites `weight`, and leaves `counts` at zero, as it found it."""
    for p in range(len(bins)):
        counts[bins[p]] += weight[p]
    for p in range(len(bins)):
        weight[p] = model[bins[p]] / counts[bins[p]] if weight[p] > 0 else f32(0)
    for p in range(len(bins)):
        counts[bins[p]] = 0
    x = y = mass = f32(0)
    for p in range(len(bins)):
        root = np.sqrt(weight[p])
        x += root * points[0, p]
        y += root * points[1, p]
        mass += root
    mass = max(mass, f32(1e-12))
    return x / mass, y / mass


@kernel
def _mean_shift(
    layouts: np.ndarray,
    boxes: np.ndarray,
    model: np.ndarray,
    points: np.ndarray,
    code: Code,
    iterations: int,
    tolerance: float,
    steps: np.ndarray,
) -> None:
    size = points.shape[1]
    for t in prange(len(boxes)):
        at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
        counts = np.zeros(model.shape[1], f32)
        for n in range(boxes.shape[1]):
            box = boxes[t, n]
            half_x, half_y = (box[2] - box[0]) * f32(0.5), (box[3] - box[1]) * f32(0.5)
            for _ in range(iterations):
                place(layouts[t], box, points, code, at, weight)
                read_bins(at, layouts[t, 5], code, bins)
                u, v = _centroid(bins, weight, points, model[t], counts)
                x, y = u * half_x, v * half_y
                box[0], box[1], box[2], box[3] = box[0] + x, box[1] + y, box[2] + x, box[3] + y
                steps[t, n] += 1
                if x * x + y * y < tolerance * tolerance:
                    break


def mean_shift(
    frames: Frames,
    boxes: Tensor,
    model: Tensor,
    *,
    sampling: Sampling,
    iterations: int,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    moved = boxes.clone(memory_format=torch.contiguous_format)
    steps = boxes.new_zeros(boxes.shape[:2], dtype=torch.int64)
    _mean_shift(frames, moved, model, *encode(sampling), iterations, float(tolerance), steps)
    return moved, steps
