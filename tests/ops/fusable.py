"""A use of every operation that a fused function may contain, and awkward values to try them on."""

import torch
from torch.nn.functional import pad, softshrink

from gputrack.ops.dispatch import using
from gputrack.ops.fusing import fused, row_count, row_numbers
from gputrack.ops.noise import Noise
from gputrack.ops.tensors import constant

AWKWARD = (0.0, 0.5, -0.5, 1.0, 1.5, 2.5, -2.5, 1e-9, 3e7, torch.inf, -torch.inf, torch.nan)


def arguments(seed, count, device="cpu"):
    """Floats a and b [T, 3, 4], of which a has ties, NaN and infinities; ints; bools; a table."""
    generator = torch.Generator().manual_seed(seed)
    a, b, choice = torch.randn(3, count, 3, 4, generator=generator) * 2
    i = torch.randint(-50, 50, (count, 3, 4), generator=generator)
    a = a.where(choice > 0, torch.tensor(AWKWARD)[i % len(AWKWARD)])
    table = torch.randn(7, 2, generator=generator)
    return [x.to(device) for x in (a, b, i, b.roll(1, 2) > 0, table)]


def arithmetic(a, b, i, m, table):
    row = constant((1.0, -2.0, 0.0, 0.25), a.device)
    return [
        *(a + b, a - b, a * b, a / b, 2 - a, 2 / b, -a, a**3, a.square(), b.reciprocal()),
        *(row + a, row - a, row * a, row / b, a * i, i / 4, m * 0.7, m * i, m + m, m * m),
        *(a.add(b, alpha=0.3), a.sub(b, alpha=2), a.addcmul(b, row, value=0.5), torch.div(a, b)),
        *(b.lerp(b.flip(1), b.roll(1, 2)), torch.lerp(b, row, 0.5), (a * 2).add_(1).mul_(b)),
    ]


def functions(a, b, i, m, table):
    return [
        *(a.abs(), i.abs(), a.floor(), a.ceil(), a.round(), a.sqrt(), a.exp(), a.log()),
        *(a.log1p(), (b * 1e-6).log1p() * 1e6, b.sin(), b.cos(), a.sigmoid(), softshrink(b, 0.4)),
        *(a.maximum(b), b.maximum(a), a.minimum(b), b.minimum(a), i.minimum(i.flip(1))),
        *(a.clamp(-1, 1), a.clamp(min=0), b.clip(max=a), i.clamp(0, 9), torch.threshold(b, 1, 0.0)),
    ]


def logic(a, b, i, m, table):
    return [
        *(a < b, a <= 0.5, a > b, a >= 1, a == 1.5, a != a, i == 3, m == (i > 0), a.isnan()),
        *(a.isfinite(), ~m, ~i, m & (a > 0), m | (a > 0), m ^ (a > 0), i & 5, i << 33, i >> 2),
        *(i % 7, i % -3, i.remainder(i.flip(2).abs() + 1), b.long(), i.float(), a.bool(), m.long()),
        *(a.where(m, b), a.where(m, 1), torch.where(m, 2.0, b), i.masked_fill(m, 4)),
        Noise(i[:, 0, 0] * 0x1234567890ABCDE, i[:, 0, 1].abs()).uniform(5, 2, 2),
    ]


def layout(a, b, i, m, table):
    return [
        *(a[:, 1], a[..., None, 1:3], a[:, [2, 0]], a.view(-1, 12), a.reshape(-1, 2, 6), a.clone()),
        *(a.flatten(1).view_as(b), a.unflatten(2, (2, 2)), a[:, :1].squeeze(1), a.unsqueeze(2)),
        *(a[:, :1].expand(-1, 2, -1), a[:, :1].expand_as(b), a.repeat(1, 2, 1), a.tile(2)),
        *(a.repeat_interleave(2, a.dim() - 1), a.transpose(1, 2).contiguous(), a.permute(0, 2, 1)),
        *(a.movedim(1, 2), a.diagonal(0, 1, 2), *a.unbind(1), *a.split([1, 3], 2), *a.chunk(2, 2)),
        *(torch.cat([a, m], 1), torch.stack([i, i * 2], -1), pad(m, (2, 0), value=True)),
        *(pad(a, (0, 1)), torch.diag_embed(a[:, 0]), torch.zeros_like(m), torch.ones_like(a)),
        torch.full_like(a, 3, dtype=torch.int64),
    ]


def reductions(a, b, i, m, table):
    return [
        *(a.sum(2), m.sum((1, 2)), b.mean(1, keepdim=True), a.prod(-1), a.amax(2), a.amin(1)),
        *(m.any(2), m.all(1, keepdim=True), *a.max(2), *a.min(1, keepdim=True), a.argmax(2)),
        *(i.argmin(1), b.cumsum(2), b.norm(dim=2), torch.linalg.vecdot(b, b.flip(1))),
        *(*a.sort(dim=2, descending=True, stable=True), *a.sort(dim=1, stable=True)),
        b @ b.transpose(1, 2),
    ]


def indexing(a, b, i, m, table):
    others = (i[:, 0] + 50) % row_count(a)
    return [
        *(a.gather(2, i % 4), (a * 2).gather(1, i[:, :2, :3] % 3), a.flip(2).gather(2, i % 4)),
        *(a.take_along_dim(i[:, :1, :1] % 3, 1), a.scatter(2, i[..., :1] % 4, b[..., :1])),
        *(a[others], (b.sum(1) + row_numbers(a)[:, None])[others], a[others[others[:, 0]]]),
        *(table[i % 7], constant(((1.0, 2.0), (3.0, 4.0), (5.0, 6.0)), a.device)[i % 3]),
    ]


GROUPS = {
    f.__name__: fused(f) for f in (arithmetic, functions, logic, layout, reductions, indexing)
}


def check(device, backend, name, seed, count):
    given = arguments(seed, count, device)
    with using(backend):
        results = GROUPS[name](*given)
    expected = GROUPS[name](*given)
    torch.testing.assert_close(results, expected, rtol=2e-5, atol=1e-5, equal_nan=True)
