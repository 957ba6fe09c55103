"""The kernel-weighted colour histogram of Nummiaro, Koller-Meier and Van Gool (2002)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gputrack import limits
from gputrack.cues.base import Cue
from gputrack.errors import InputError, check_count
from gputrack.ops.frames import Frames
from gputrack.ops.histogram import SPACES, Sampling, bhattacharyya, histograms
from gputrack.ops.tensors import blend
from gputrack.parts import State, choice, count, number

_PAPER_BINS = {"rgb": (8, 8, 8), "hsv": (8, 8, 4), "rg": (128, 128)}
# A bin that fades below this is dropped: empty bins cost nothing, and denormals cost much.
_FAINT = 1e-6


@dataclass(frozen=True, kw_only=True)
class ColorHistogram(Cue):
    """Compares a box's colours with the target's by the Bhattacharyya coefficient.

    `sharpness` is 1 / (2 sigma^2) of (10) and `rate` is alpha of (12). `bins` counts per channel,
    and defaults to 8x8x8 in RGB, 8x8x4 in HSV and 128x128 in rg. A grid of `side` x `side` points
    samples each box.
    """

    sharpness: float = number(50.0, 1e-6)
    space: str = choice(*SPACES)
    bins: tuple[int, ...] | None = None
    kernel: str = choice("diagonal", "epanechnikov", "flat")
    region: str = choice("ellipse", "box")
    side: int = count(12, 2, 256)
    rate: float = number(0.01, 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bins is None:
            return
        usual = _PAPER_BINS[self.space]
        if not isinstance(self.bins, tuple) or len(self.bins) != len(usual):
            raise InputError(f"bins={self.bins!r} must hold a count for each channel, like {usual}")
        for bins in self.bins:
            check_count("bins", bins, 1, 256)
        if math.prod(self.bins) > limits.BINS:
            raise InputError(f"bins={self.bins!r} makes over {limits.BINS} bins; use fewer")

    @cached_property
    def _sampling(self) -> Sampling:
        first, second, third = (*(self.bins or _PAPER_BINS[self.space]), 1)[:3]
        return Sampling(self.space, (first, second, third), self.kernel, self.region, self.side)

    def _histogram(self, frames: Frames, boxes: Tensor) -> Tensor:
        """Boxes [T, 4] -> [T, bins] (3, 4), from a finer grid, since a model is made only once."""
        s = self._sampling
        fine = Sampling(s.space, s.bins, s.kernel, s.region, 2 * s.side)
        return histograms(frames, boxes[:, None], sampling=fine)[:, 0]

    def start(self, frames: Frames, boxes: Tensor) -> State:
        return {"histogram": self._histogram(frames, boxes)}

    def score(self, model: State, frames: Frames, boxes: Tensor) -> Tensor:
        """Boxes [T, N, 4] -> [T, N]: the logarithm of (10), which is -d^2 / (2 sigma^2) (7)."""
        rho = bhattacharyya(frames, boxes, model["histogram"], sampling=self._sampling)
        return (rho - 1) * self.sharpness

    def adapt(self, model: State, frames: Frames, boxes: Tensor, amount: Tensor) -> State:
        """The update (12). The filter applies the condition (11), through `amount`."""
        if self.rate == 0:
            return model
        seen = self._histogram(frames, boxes)
        # A box outside the frame has an empty histogram, and must not drain the model.
        mixed = blend(model["histogram"], seen, amount * seen.sum(1) * self.rate)
        return model | {"histogram": torch.threshold(mixed, _FAINT, 0.0)}
