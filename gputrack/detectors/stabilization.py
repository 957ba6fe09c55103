"""Undoing the sway of a camera that is meant to be fixed."""

import numpy as np
from scipy import fft, ndimage

# The largest sway, as a share of the picture's longer side, and the least that is worth undoing.
_REACH, _LEAST_PIXELS = 0.05, 0.1
# In most of so many tiles a side, a sway lowers the error to this share. A thing's motion does not.
_TILES, _BETTER = 4, 0.9


def stabilized(pixels: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Align pixels [3, h, w] with a `reference` of the same scene, which fills what they lack.

    Also return their shift x, y from the reference: 0 where the camera has not moved.
    """
    if min(pixels.shape[1:]) >= _TILES:
        shift = _phase_correlation(pixels.mean(0), reference.mean(0))
        if abs(shift).max() >= _LEAST_PIXELS:
            moved = _shifted(pixels, shift)
            gain = np.nan_to_num(abs(pixels - reference) * _BETTER - abs(moved - reference))
            if (_tile_sums(gain.sum(0)) > 0).mean() > 0.5:
                return np.where(np.isnan(moved), reference, moved), shift[::-1]
    return pixels, np.zeros(2)


def _phase_correlation(grey: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the shift y, x of one picture [h, w] from another, to a fraction of a pixel."""
    height, width = grey.shape
    taper = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32)
    cross = fft.rfft2(grey * taper) * fft.rfft2(reference * taper).conj()
    surface = fft.irfft2(cross / (abs(cross) + 1e-9), grey.shape)
    reach = int(_REACH * max(height, width)) + 1
    lags = np.arange(-reach - 1, reach + 2)
    near = surface[np.ix_(lags % height, lags % width)].clip(min=0)
    y, x = np.unravel_index(near[1:-1, 1:-1].argmax(), (2 * reach + 1,) * 2)
    # A shift between two lags shares the peak between them in proportion.
    before, peak, after = np.stack([near[y : y + 3, x + 1], near[y + 1, x : x + 3]], 1)
    return lags[[y + 1, x + 1]] + (after - before) / (peak + abs(after - before) + 1e-9)


def _shifted(pixels: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Sample pixels [3, h, w] at `shift` y, x from their places; NaN beyond the edge."""
    return np.stack([ndimage.shift(plane, -shift, order=1, cval=np.nan) for plane in pixels])


def _tile_sums(values: np.ndarray) -> np.ndarray:
    """Values [h, w] -> their sums [tiles, tiles]."""
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(_TILES) * length // _TILES, axis)
    return values
