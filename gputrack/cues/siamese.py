"""A trained network that finds a target's first view in a search window."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor

from gputrack.base.errors import InputError, check_count
from gputrack.base.parts import choice
from gputrack.cues.base import Cue
from gputrack.networks.base import SiameseNetwork
from gputrack.networks.runner import Framing, Response, Runner
from gputrack.ops.boxes import iou
from gputrack.ops.frames import Frames

# How many of a window's cells `score` compares a box with.
_CELLS = 16
# Even the true box has no higher IoU than this with the network's, as a rule.
_USUAL_OVERLAP = 0.85


class _Optional(TypedDict, total=False):
    _probabilities: Tensor  # [T, M] of the likeliest cells
    _boxes: Tensor  # [T, M, 4] that those cells give


class SiameseModel(_Optional):
    """What the network made of the first view. It never changes, so drift cannot teach it."""

    template: Tensor  # [T, ...]
    color: Tensor  # [T, 3]: the first frame's mean, which fills what a window shows outside it
    pixel: Tensor  # [T, 2]: the proportions of a crop's pixel, which the first box has set


@dataclass(frozen=True, kw_only=True)
class Siamese(Cue[SiameseModel]):
    """A template-and-search network: NanoTrack v3, or a `network` of your own.

    Under `filters.Fusion`, the network runs within that filter's budget. Under any other filter,
    it runs once for each target and step, on the predicted window, and a box scores by its IoU
    with the boxes that the network finds likely.

    Args:
        weights: The folder with NanoTrack's two files. By default, the one that the variable
            GPUTRACK_WEIGHTS names, or else torch's cache, into which they are downloaded.
        network: A `gputrack.networks.SiameseNetwork` to run in NanoTrack's place. It is copied
            when a tracker first takes this cue to a device.
        search_size: The side of a search window's crop, in pixels; by default the network's own.
        precision: "float32", or "float16" for half precision on CUDA. A CPU always takes float32.
    """

    costly: ClassVar[bool] = True

    weights: str | os.PathLike[str] | None = None
    network: SiameseNetwork | None = None
    search_size: int | None = None
    precision: str = choice("float32", "float16")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            if not isinstance(self.weights, str | os.PathLike) or not os.fspath(self.weights):
                raise InputError(f"weights={self.weights!r:.80} is no path; name a folder")
            # As text it can be saved, and as a full path it outlives a change of directory.
            object.__setattr__(self, "weights", os.path.abspath(os.path.expanduser(self.weights)))
        if self.network is not None:
            if not isinstance(self.network, SiameseNetwork):
                raise InputError(
                    f"network={self.network!r:.80} is no gputrack.networks.SiameseNetwork; "
                    "give an instance of a subclass of it"
                )
            if self.weights is not None:
                raise InputError(f"weights={self.weights!r} is for NanoTrack; drop it or network=")
        if self.search_size is not None:
            least = (self.network or SiameseNetwork).template_size
            check_count("search_size", self.search_size, least, 8 * least)

    def prepare(self, device: torch.device) -> None:
        self._runner(device)

    def start(self, frames: Frames, boxes: Tensor) -> SiameseModel:
        runner = self._runner(boxes.device)
        framing = runner.framing(boxes, _mean_colors(frames))
        template = runner.template(frames, boxes, framing)
        return {"template": template, "color": framing.colors, "pixel": framing.pixels}

    def rescale(self, model: SiameseModel, factors: Tensor) -> SiameseModel:
        return model | {"pixel": model["pixel"] * factors}

    def search(self, model: SiameseModel, frames: Frames, boxes: Tensor) -> Response:
        """Run the network once for each row.

        Args:
            model: B rows of the model.
            frames: The pictures of those rows.
            boxes: [B, 4]: where the targets are expected. Each sets its window's place and scale.

        Returns:
            The log-odds [B, N] that each of a window's cells is on the target, and the box
            [B, N, 4] that each gives.
        """
        runner, framing = self._runner(boxes.device), Framing(model["color"], model["pixel"])
        return runner.search(model["template"], frames, boxes, framing, self.search_size)

    def observe(
        self, model: SiameseModel, frames: Frames, windows: Tensor, active: Tensor
    ) -> SiameseModel:
        logits, boxes = self.search(model, frames, windows[:, 0])
        logits, cells = logits.topk(min(_CELLS, logits.shape[1]))
        boxes = boxes.take_along_dim(cells[..., None], 1)
        return model | {"_probabilities": logits.sigmoid(), "_boxes": boxes}

    def score(self, model: SiameseModel, frames: Frames, boxes: Tensor) -> Tensor:
        match = _matches(model, boxes).amax(2) / _USUAL_OVERLAP
        return (match.clamp(max=1) - 1) * self.sharpness

    def locate(self, model: SiameseModel, frames: Frames, boxes: Tensor) -> Tensor:
        match, cells = _matches(model, boxes).max(2, keepdim=True)
        return model["_boxes"].take_along_dim(cells, 1).where(match > 0, boxes)

    @cached_property
    def _runners(self) -> dict[tuple[torch.device, str | None], Runner]:
        return {}

    def _runner(self, device: torch.device) -> Runner:
        # The named recipe outlives a change of the variable.
        key = device, os.environ.get("GPUTRACK_WEIGHTS")
        if key not in self._runners:
            from gputrack.io.weights import load_nanotrack

            network = load_nanotrack(self.weights) if self.network is None else self.network
            half = self.precision == "float16" and device.type == "cuda"
            self._runners[key] = Runner(network, device, torch.float16 if half else torch.float32)
        return self._runners[key]

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds settings, and no copy of the weights on some device.
        return {name: value for name, value in vars(self).items() if name != "_runners"}


def _matches(model: SiameseModel, boxes: Tensor) -> Tensor:
    """Boxes [T, N, 4] -> [T, N, M]: each cell's probability, times the IoU with its box."""
    return iou(boxes[:, :, None], model["_boxes"][:, None]) * model["_probabilities"][:, None]


def _mean_colors(frames: Frames) -> Tensor:
    """Return [T, 3] in 0..1: the mean of a grid of pixels over each target's frame."""
    line = (torch.arange(16, device=frames.device) + 0.5) / 16
    x, y = (frames.sizes[..., None] * line).unbind(1)
    return frames.pixels(x[:, None], y[:, :, None])[0].float().mean((1, 2)) / 255
