"""From a mask of changed pixels to one patch for each thing."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

Place = tuple[slice, slice]

# Things side by side: a column between two tall parts holds under this share of the lower one.
_NECK = 0.6
# A row or column under this share of the fullest is a limb or a speck, and does not widen a box.
_FRINGE = 0.15
# A shadow needs a body: a patch with less than this share of other pixels is itself a dim thing.
_BODY = 0.25


def find_patches(
    changed: np.ndarray, shaded: np.ndarray, smallest: float
) -> Iterator[tuple[Place, np.ndarray]]:
    """Yield each patch of `smallest` pixels or more, as its place in [h, w] and its mask there.

    `changed` and `shaded` are bool [h, w]. A place has a margin, which holds the patch's outline.
    """
    changed, bodies = _cleaned(changed), _cleaned(changed & ~shaded)
    groups, count = ndimage.label(changed)
    areas, solid = (np.bincount(groups[mask], minlength=count + 1) for mask in (changed, bodies))
    patches, _ = ndimage.label(bodies | (solid < _BODY * areas)[groups])
    for number, tight in enumerate(ndimage.find_objects(patches), 1):
        rows, columns = (slice(max(span.start - 1, 0), span.stop + 1) for span in tight)
        parts = [patches[rows, columns] == number]
        while parts:
            if (part := parts.pop()).sum() < max(smallest, 1):
                continue
            if neck := _neck(part):
                left = np.arange(part.shape[1]) < neck
                parts += [part & ~left, part & left]
            else:
                yield (rows, columns), part


def box_of(place: Place, patch: np.ndarray) -> list[int]:
    """Return the xyxy box of a patch, less its fringe."""
    xs, ys = (
        span.start + np.flatnonzero(counts >= _FRINGE * counts.max())
        for span, counts in ((place[1], patch.sum(0)), (place[0], patch.sum(1)))
    )
    return [xs[0], ys[0], xs[-1] + 1, ys[-1] + 1]


def outline(pixels: np.ndarray, patch: np.ndarray) -> float:
    """Sum the steps in pixels [3, h, w] across the border of bool `patch` [h, w]."""
    steps = (abs(np.diff(pixels, axis=a + 1)).max(0)[np.diff(patch, axis=a)] for a in (0, 1))
    return float(sum(step.sum() for step in steps))


def _cleaned(mask: np.ndarray) -> np.ndarray:
    """Drop lone pixels, and close gaps of up to four."""
    mask = ndimage.uniform_filter(mask.astype(np.float32), 3) > 0.4
    return ndimage.minimum_filter(ndimage.maximum_filter(mask, 5), 5)


def _neck(patch: np.ndarray) -> int:
    """Return the column at which a patch parts in two, or 0."""
    # Holes do not count, or a car would part at a window that has the road's colour.
    heights = ndimage.uniform_filter1d(ndimage.binary_fill_holes(patch).sum(0).astype(float), 3)
    beside = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    depth = np.where(beside >= heights.max() / 2, heights / np.maximum(beside, 1e-9), 1)
    return int(depth.argmin()) if depth.min() < _NECK else 0
