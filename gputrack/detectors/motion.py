"""Whatever moves before a fixed camera."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.errors import check_number
from gputrack.detectors.background import Background
from gputrack.detectors.pixels import is_bgr, view
from gputrack.ops.boxes import intersection, sizes
from gputrack.state.streams import Depth

_LONGEST = 384
# A pixel's vote under a detection, so that what stops becomes background only slowly.
_UNDER_OBJECTS = 0.25
# When this share of the picture changes at once, it is a cut or a light switch.
_CUT = 0.6
# A patch whose outline is this much fainter in the frame than in the background is a vacated place.
_GHOST = 0.5
# A shadow keeps the ground's hue, and at least this share of its brightness.
_SHADE = 0.6
# A box with this ratio of sides is more likely a wire or a shaken edge than a thing.
_SLIVER = 8
_SURE, _DOUBTFUL = 0.9, 0.3


class MotionDetector:
    """Background subtraction for one fixed camera. The first frame only starts the background.

    The background is each pixel's commonest recent colour. A sway of the camera, by up to 5% of
    the frame's longer side, is taken out first.

    Args:
        contrast: In 0..1. A pixel is foreground when a channel is this far from the background,
            and also three of the pixel's usual deviations.
        smallest: The share of the frame from which a patch of foreground counts.
        channel_order: "rgb" or "bgr", of the frames.
    """

    def __init__(
        self, *, contrast: float = 0.1, smallest: float = 5e-4, channel_order: str = "rgb"
    ) -> None:
        check_number("contrast", contrast, 0, 1)
        check_number("smallest", smallest, 0, 1)
        self._contrast, self._smallest, self._bgr = contrast, smallest, is_bgr(channel_order)
        self._background = Background.start(np.zeros((3, 0, 0), np.float32))
        self._depth: Depth | None = None

    def __call__(self, frame: Any) -> dict[str, Tensor]:
        """Detect what moves in the next frame, and learn the background from it.

        Args:
            frame: As for `Tracker.add`.

        Returns:
            "boxes" [D, 4] and "scores" [D]: 0.9, or 0.3 for a sliver or a larger box's part.
        """
        # SciPy's images and kornia are slow to import.
        from gputrack.detectors import patches, stabilization

        first = not self._background.noise.size
        small = view(frame, bgr=self._bgr, longest=_LONGEST, depth=self._depth, first=first)
        pixels, self._depth = small.pixels.contiguous().numpy(), small.depth
        if pixels.shape != self._background.colors.shape[1:]:
            self._background = Background.start(pixels)
        ground = self._background.colors[0]
        # A camera's gain moves all pixels together.
        ground += np.median((pixels - ground)[:, ::4, ::4], (1, 2), keepdims=True)
        pixels, sway = stabilization.stabilized(pixels, ground)
        limit = np.maximum(self._contrast, 3 * self._background.noise)
        changed = abs(pixels - ground).max(0) > limit
        if changed.mean() > _CUT:
            self._background = Background.start(pixels)
            return small.detections([], [])
        light = (pixels * ground).sum(0) / ((ground * ground).sum(0) + 1e-6)
        same_hue = abs(pixels - light * ground).max(0) < self._contrast / 2
        shaded = same_hue & (light > _SHADE) & (light < 1)

        boxes, vote = [], np.ones_like(limit)
        for place, patch in patches.find_patches(changed, shaded, self._smallest * changed.size):
            now, before = pixels[:, place[0], place[1]], ground[:, place[0], place[1]]
            if patches.outline(now, patch) < _GHOST * patches.outline(before, patch):
                before[:, patch] = now[:, patch]
            else:
                vote[place][patch] = _UNDER_OBJECTS
                boxes.append(patches.box_of(place, patch))
        self._background.learn(pixels, vote, self._contrast)
        return small.detections(np.reshape(boxes, (-1, 4)) + np.tile(sway, 2), _scores(boxes))

    def state_dict(self) -> dict[str, Tensor]:
        """Copy the background model.

        Returns:
            Its colours [K, 3, h, w], their votes [K, h, w], the pixels' noise [h, w], and for deep
                pixels the window [2] that they are seen in.
        """
        window = {"window": np.array(self._depth[:2])} if self._depth else {}
        return {name: torch.tensor(v) for name, v in (vars(self._background) | window).items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Go on from a saved background model.

        Args:
            state: What `state_dict` returned.
        """
        arrays = {name: value.numpy().copy() for name, value in state.items()}
        self._depth = Depth(*arrays.pop("window").tolist()) if "window" in arrays else None
        self._background = Background(**arrays)


def _scores(boxes: list[list[int]]) -> list[float]:
    """Score low what may sustain a target but should start none."""
    corners = torch.tensor(boxes, dtype=torch.float32).view(-1, 4)
    size = sizes(corners)
    area = size.prod(1)
    part = ((intersection(corners[:, None], corners) > area / 2) & (area[:, None] > area)).any(0)
    return torch.where(part | (size.amax(1) > _SLIVER * size.amin(1)), _DOUBTFUL, _SURE).tolist()
