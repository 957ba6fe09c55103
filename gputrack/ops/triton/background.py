# mypy: allow-untyped-defs
"""Background subtraction: one program a target, which walks its window three times."""

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops import background
from gputrack.ops.triton.cells import BLOCK, WARPS, block, spread
from gputrack.ops.triton.runtime import launch, program

_NOISE, _SLACK = tl.constexpr(background.NOISE**2), tl.constexpr(background.SLACK**2)
_CLEARANCE, _DAMPING = tl.constexpr(background.CLEARANCE), tl.constexpr(background.DAMPING)
_RATE, _SEEN = tl.constexpr(background.RATE), tl.constexpr(background.SEEN)
_STEADY = tl.constexpr(background.STEADY)


@triton.jit
def _channels(at, covered, N: tl.constexpr):
    red, green = tl.load(at, covered, 0.0), tl.load(at + N * N, covered, 0.0)
    return red, green, tl.load(at + 2 * N * N, covered, 0.0)


@triton.jit
def _grey(at, N: tl.constexpr):
    return (tl.load(at) + tl.load(at + N * N) + tl.load(at + 2 * N * N)) * (1 / 3)


@triton.jit
def _slopes(rgb, index, N: tl.constexpr):
    """The central differences of the brightness, with the border repeated."""
    at, x, y = rgb + index, index % N, index // N
    across = _grey(at + tl.where(x < N - 1, 1, 0), N) - _grey(at - tl.where(x > 0, 1, 0), N)
    down = _grey(at + tl.where(y < N - 1, N, 0), N) - _grey(at - tl.where(y > 0, N, 0), N)
    return across * 0.5, down * 0.5


@triton.jit
def _moved(model, sources, index, N: tl.constexpr):
    """The model's colours and confidence under the cells `index`; 0 where a cell is new."""
    x, y = tl.load(sources + index % N), tl.load(sources + N + index // N)
    at, covered = model + y * N + x, (x >= 0) & (x < N) & (y >= 0) & (y < N)
    red, green, blue = _channels(at, covered, N)
    return red, green, blue, tl.load(at + 3 * N * N, covered, 0.0)


@triton.jit
def _free(axes, index, real, N: tl.constexpr):
    """1 for the cells that the model learns from, and 1 for those in the frame."""
    beyond, _radius, inside = spread(axes, index, real, N)
    return tl.where(beyond > _CLEARANCE, inside, 0.0), inside


@triton.jit
def _align(rgb, model, sources, axes, N: tl.constexpr):
    """The shift x, y of one robust Lucas-Kanade step."""
    xx = tl.full((BLOCK,), 0.0, tl.float32)
    xy, yy, xe, ye = xx, xx, xx, xx
    for start in range(0, N * N, BLOCK):
        index, real = block(start, N)
        free, _inside = _free(axes, index, real, N)
        red, green, blue, known = _moved(model, sources, index, N)
        across, down = _slopes(rgb, index, N)
        error = _grey(rgb + index, N) - (red + green + blue) * (1 / 3)
        misfit = 1 + error * error / (across * across + down * down + 4 * _NOISE)
        weight = tl.where(known > 0, free * (known + 0.1) / (misfit * misfit), 0.0)
        xx, yy = xx + weight * across * across, yy + weight * down * down
        xe, ye = xe + weight * across * error, ye + weight * down * error
        xy += weight * across * down
    a, b, c = tl.sum(xx, 0) + _DAMPING, tl.sum(xy, 0), tl.sum(yy, 0) + _DAMPING
    u, v = tl.sum(xe, 0), tl.sum(ye, 0)
    x, y = (b * v - c * u) / (a * c - b * b), (b * u - a * v) / (a * c - b * b)
    return tl.clamp(x, -1.0, 1.0), tl.clamp(y, -1.0, 1.0)


@triton.jit
def _subtract(rgb, model, sources, axes, new, knowns, sames, motion, N: tl.constexpr):
    row = program()
    AREA: tl.constexpr = N * N
    rgb, model, new = rgb + row * 3 * AREA, model + row * 4 * AREA, new + row * 4 * AREA
    sources, axes = sources + row * 2 * N, axes + row * 6 * N
    x, y = _align(rgb, model, sources, axes, N)

    matched, asked = tl.full((BLOCK,), 0.0, tl.float32), tl.full((BLOCK,), 0.0, tl.float32)
    for start in range(0, AREA, BLOCK):
        index, real = block(start, N)
        free, _inside = _free(axes, index, real, N)
        red, green, blue, known = _moved(model, sources, index, N)
        across, down = _slopes(rgb, index, N)
        r, g, b = _channels(rgb + index, real, N)
        moved = across * x + down * y
        r, g, b = r - red + moved, g - green + moved, b - blue + moved
        limit = ((across * across + down * down) * _SLACK + _NOISE) * 24
        near = tl.maximum(1 - (r * r + g * g + b * b) / limit, 0.0)
        same, rate = (near * near) * (near * near), free * (1 - tl.minimum(known * 4, 0.9))
        matched, asked = matched + free * known * same, asked + free * known
        tl.store(sames + row * AREA + index, same, real)
        tl.store(new + index, red + r * rate, real)
        tl.store(new + AREA + index, green + g * rate, real)
        tl.store(new + 2 * AREA + index, blue + b * rate, real)
        confidence = tl.maximum(known + (same - known) * _RATE, _SEEN)
        tl.store(new + 3 * AREA + index, confidence, free > 0)

    steady = (tl.sum(matched, 0) + 1) / (tl.sum(asked, 0) + 1)
    tl.store(motion + row * 3, x)
    tl.store(motion + row * 3 + 1, y)
    tl.store(motion + row * 3 + 2, steady)
    for start in range(0, AREA, BLOCK):
        index, real = block(start, N)
        free, inside = _free(axes, index, real, N)
        kept = _moved(model, sources, index, N)[3] * tl.minimum(steady / _STEADY, 1.0)
        kept = tl.where(kept > 1e-3, kept, 0.0)
        tl.store(knowns + row * AREA + index, kept * inside, real)
        tl.store(new + 3 * AREA + index, kept, real & (free == 0))


def subtract(
    rgb: Tensor, model: Tensor, sources: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Cells [T, 3, n, n] and their model [T, 4, n, n] -> the fields of `Subtraction`."""
    count, n = len(rgb), rgb.shape[-1]
    known, same = rgb.new_empty(count, n, n), rgb.new_empty(count, n, n)
    out = rgb.new_empty(model.shape), known, same, rgb.new_empty(count, 3)
    launch(_subtract, (count,), rgb, model, sources, axes, *out, N=n, num_warps=WARPS)
    return out
