"""Soft foreground masks from colour histograms, and histograms from masks."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardsigmoid

from gputrack.ops.cells import Layout
from gputrack.ops.dispatch import op
from gputrack.ops.tensors import constant, only

# The largest log-likelihood ratio of one cell.
CLIP = 5.0
# What a blur gives to each of its two neighbours: in a mask, and in a histogram.
MASK_BLUR, COLOR_BLUR = 0.27, 1 / 6
# The weight of the neighbours' vote, and the factor that fits a hard sigmoid to the logistic one.
COUPLING, SLOPE = 2.5, 1.2
# What a match with the background model adds to a cell's likelihood as background, and the most
# that model is trusted.
MATCHED, TRUSTED = 0.05, 0.99
# The surroundings begin this many mean sides from the box.
RING = 0.05
# A colour counts as the target's own where it is 3 times likelier than the background's plus this.
RARE = 3e-4


class Prior(NamedTuple):
    """The numbers of a mask's unary term: gain x log-likelihood ratio + spatial prior."""

    gain: float
    bias: float
    center: float  # added at the box's centre, falling to 0 on its inscribed ellipse...
    least: float  # ...and on to this
    fall: float  # taken off for each mean side beyond the box
    foreground_floor: float  # added to each histogram: their ratio says whose a new colour is
    background_floor: float
    threshold: float  # the log-likelihood ratio from which a cell is evidence of the target


class Mask(NamedTuple):
    """A soft mask, and what it says. Tensors are [T] unless noted."""

    cells: Tensor  # [T, n, n] in 0..1
    extent: Tensor  # [T, 4] xyxy as shares of the window: of the part that joins its middle
    leak: Tensor  # the share of the evidence for the target that lies outside that part
    fill: Tensor  # the share of the box that it covers
    contrast: Tensor  # its mean log-likelihood ratio, over the largest
    area: Tensor  # the share of the window that it covers
    stale: Tensor  # the share of the box's target-like cells that show the background model
    presence: Tensor  # the share of the box that has the colours of `identity`

    @classmethod
    def of(cls, cells: Tensor, measures: Tensor) -> "Mask":
        """Name the results of `segment`."""
        return cls(cells, measures[:, :4], *measures[:, 4:].unbind(1))


@cache
def _blur_matrix(n: int, share: float) -> tuple[tuple[float, ...], ...]:
    """Three taps, with the border repeated. The matrix is symmetric."""
    rows = [[share * (abs(i - j) == 1) for j in range(n)] for i in range(n)]
    return tuple((*row[:i], 1 - sum(row), *row[i + 1 :]) for i, row in enumerate(rows))


def _blur(values: Tensor, share: float) -> Tensor:
    matrix = constant(_blur_matrix(values.shape[-1], share), values.device)
    return matrix @ values @ matrix


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2))


@op(lambda bins, *_, prior: 160 * bins[0].numel())
def segment(
    bins: Tensor,
    colors: Tensor,
    identity: Tensor,
    known: Tensor,
    same: Tensor,
    axes: Tensor,
    active: Tensor | None = None,
    *,
    prior: Prior,
) -> tuple[Tensor, Tensor]:
    """Segment windows of colour `bins` [T, n, n]; return the arguments of `Mask.of`.

    `colors` [T, 2, B] are the histograms of foreground and background, and `identity` [T, B] a
    foreground that drift has not taught. Where a cell is `known` [T, n, n] to the background
    model, it is likelier background than the histogram says if it is the `same` [T, n, n], and far
    less likely if not. The mask is one mean-field step of a Markov random field over the
    log-likelihood ratios. All results are 0 where bool `active` [T] is given and false.
    """
    where, index, n = Layout.of(axes), bins.flatten(1).long(), bins.shape[-1]
    own, other, first = (h.gather(1, index).view_as(known) for h in (*colors.unbind(1), identity))
    own, other = own + prior.foreground_floor, other + prior.background_floor
    explained = other + (same * (other + MATCHED) - other) * (known * TRUSTED)
    ratio = (own / explained).log().clamp(-CLIP, CLIP) * where.inside
    place = (prior.center * (1 - where.radius)).clamp(min=prior.least)
    unary = prior.gain * ratio + prior.bias + place - prior.fall * where.beyond.clamp(min=0)
    vote = _blur(hardsigmoid(_blur(unary, MASK_BLUR) * SLOPE), MASK_BLUR)
    mask = hardsigmoid((unary + COUPLING * (2 * vote - 1)) * SLOPE)

    # Along each axis, a line counts as far as all lines between it and the median one do.
    profiles = torch.stack([mask.amax(1), mask.amax(2)], 1)
    mass = torch.stack([mask.sum(1), mask.sum(2)], 1).cumsum(2)
    after = mass >= mass[..., -1:] / 2
    high = profiles.where(after, 1.0).cummin(2).values
    low = profiles.where(~after, 1.0).flip(2).cummin(2).values.flip(2)
    extent = torch.cat([n - low.sum(2), high.sum(2)], 1) / n
    joined = mask.minimum((high * low)[:, 0, None]).minimum((high * low)[:, 1, :, None])

    evidence, box = (ratio - prior.threshold).clamp(min=0) / CLIP, (where.beyond < 0) * where.inside
    middle = (1 - where.radius).clamp(min=0) * where.inside * own / (own + other)
    distinct = first.square() / (first.square() + (3 * (other + RARE)).square())
    measures = [
        (_total(evidence * (1 - joined)) + 2) / (_total(evidence) + 2),
        _total(joined * box) / _total(box).clamp(min=1),
        _total(joined * ratio) / _total(joined).clamp(min=1) / CLIP,
        _total(joined) / n**2,
        _total(middle * known * same) / _total(middle).clamp(min=1e-6),
        _total(distinct * box) / _total(box).clamp(min=1),
    ]
    return only(active, joined), only(active, torch.cat([extent, torch.stack(measures, 1)], 1))


@op(lambda bins, masks, axes, colors, *_, **__: 32 * colors[0].numel())
def learn_colors(
    bins: Tensor,
    masks: Tensor,
    axes: Tensor,
    colors: Tensor,
    rates: Tensor,
    *,
    levels: int,
    floor: float,
    spared: float,
) -> Tensor:
    """Move `colors` [T, 2, B] by `rates` [T, 2] towards the smoothed histograms of a view.

    The foreground is the cells of `bins` [T, n, n] in the box, weighted by `masks` [T, n, n] plus
    `floor` times an Epanechnikov kernel. The background is the rest, less `spared` times the mask.
    A histogram that gets no cell stays as it is.
    """
    where = Layout.of(axes)
    own = (masks + floor * (1 - where.radius).clamp(min=0)) * (where.beyond < 0)
    other = (1 - spared * masks) * (where.beyond > RING)
    weights = (torch.stack([own, other], 1) * where.inside[:, None]).flatten(2)
    totals = weights.sum(2, keepdim=True)
    index = bins.flatten(1).long()[:, None].expand_as(weights)
    seen = torch.zeros_like(colors).scatter_add_(2, index, weights / totals.clamp(min=1e-3))
    matrix = constant(_blur_matrix(levels, COLOR_BLUR), bins.device)
    seen = _blur(seen.view(-1, levels, levels), COLOR_BLUR).view(-1, levels, levels**2)
    new = colors + ((matrix @ seen).view_as(colors) - colors) * (rates[..., None] * (totals > 1e-3))
    # Bins that fade away would end as denormals, which are slow.
    return torch.threshold(new, 1e-8, 0.0)
