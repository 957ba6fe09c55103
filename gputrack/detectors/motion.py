"""Whatever moves before a fixed camera."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.detectors.pixels import is_bgr, view
from gputrack.errors import check_count, check_number

_LONGEST = 384
# The weights of the background's mean and spread give at least this much to each new frame...
_RATE = 0.03
# ...and this share of that under a moving object, so that what stops fades only slowly.
_UNDER_OBJECTS = 0.15
# When this share of the picture changes at once, it is a cut or a light switch.
_CUT = 0.6
# A patch whose outline is this much fainter in the frame than in the background is a vacated place.
_GHOST = 0.5


class MotionDetector:
    """Finds the patches that differ from a running average of the frames so far. One a camera.

    A pixel differs when a channel is `contrast` (in 0..1), and three of the pixel's usual
    deviations, from the background. A patch counts when it covers `smallest` of the frame. The
    first frame only starts the background.
    """

    def __init__(
        self, *, contrast: float = 0.1, smallest: float = 5e-4, channel_order: str = "rgb"
    ) -> None:
        check_number("contrast", contrast, 0, 1)
        check_number("smallest", smallest, 0, 1)
        self._contrast, self._smallest, self._bgr = contrast, smallest, is_bgr(channel_order)
        self._mean = self._spread = np.zeros(0, np.float32)  # [3, h, w] and [h, w]
        self._frames = 0

    def __call__(self, frame: Any) -> dict[str, Tensor]:
        """Return boxes [D, 4] and scores [D], which rise with how fully a patch fills its box."""
        from scipy import ndimage

        small = view(frame, bgr=self._bgr, longest=_LONGEST)
        pixels = small.pixels.contiguous().numpy()
        if pixels.shape != self._mean.shape:
            self._restart(pixels)
        change = pixels - self._mean
        # A camera's gain moves all pixels together.
        gap = abs(change - np.median(change[:, ::4, ::4], (1, 2), keepdims=True)).max(0)
        moving = gap > np.maximum(self._contrast, 3 * self._spread)
        if moving.mean() > _CUT:
            self._restart(pixels)
            return small.detections([], [])
        moving = ndimage.minimum_filter(ndimage.maximum_filter(_despeckled(moving), 5), 5)
        patches, _ = ndimage.label(moving)

        boxes, scores, objects = [], [], np.zeros_like(moving)
        for number, (rows, columns) in enumerate(ndimage.find_objects(patches), 1):
            # One pixel more on each side holds the patch's outline.
            near = tuple(slice(max(s.start - 1, 0), s.stop + 1) for s in (rows, columns))
            patch, block = patches[near] == number, (slice(None), *near)
            if patch.sum() < self._smallest * moving.size:
                continue
            if _outline(pixels[block], patch) < _GHOST * _outline(self._mean[block], patch):
                self._mean[block][:, patch] = pixels[block][:, patch]
                continue
            objects[near] |= patch
            boxes.append([columns.start, rows.start, columns.stop, rows.stop])
            scores.append(0.6 + 0.4 * min(1.0, 2 * float(moving[rows, columns].mean())))

        self._frames += 1
        rate = np.where(objects, _RATE * _UNDER_OBJECTS, max(_RATE, 1 / (self._frames + 4)))
        self._mean += rate.astype(np.float32) * (pixels - self._mean)
        self._spread += np.where(moving, 0, _RATE * (gap - self._spread)).astype(np.float32)
        return small.detections(boxes, scores)

    def _restart(self, pixels: np.ndarray) -> None:
        self._mean, self._spread, self._frames = pixels.copy(), np.zeros_like(pixels[0]), 0

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the background."""
        mean, spread = torch.tensor(self._mean), torch.tensor(self._spread)
        return {"mean": mean, "spread": spread, "frames": self._frames}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a background that `state_dict` gave."""
        check_count("frames", state["frames"], 0, 2**63)
        self._mean, self._spread = (state[name].numpy().copy() for name in ("mean", "spread"))
        self._frames = state["frames"]


def _despeckled(mask: np.ndarray) -> np.ndarray:
    """Keep the pixels of bool [h, w] that most of their 3x3 neighbourhood agrees with."""
    from scipy import ndimage

    return ndimage.uniform_filter(mask.astype(np.float32), 3) > 0.4


def _outline(pixels: np.ndarray, patch: np.ndarray) -> float:
    """Sum the steps in pixels [3, h, w] across the border of bool `patch` [h, w]."""
    steps = (abs(np.diff(pixels, axis=a + 1)).max(0)[np.diff(patch, axis=a)] for a in (0, 1))
    return float(sum(step.sum() for step in steps))
