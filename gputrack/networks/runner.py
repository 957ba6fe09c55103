"""Running a template-and-search network on boxes in frames, and holding it to its contract."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gputrack.base.errors import InputError, check_count, check_number
from gputrack.networks.base import SiameseNetwork
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.crops import crops
from gputrack.ops.dispatch import memory_budget
from gputrack.ops.frames import Frames

# A guess at a network's temporaries, in bytes for each pixel of a crop.
_BYTES = 72
_SUREST = 30.0


class Response(NamedTuple):
    """A network's answer for each of a window's N cells."""

    logits: Tensor  # [B, N]: the log-odds that the cell lies on the target
    boxes: Tensor  # [B, N, 4]: the target's box in the frame, if it does


class Framing(NamedTuple):
    """How each target is cropped, for its template and for every search alike."""

    colors: Tensor  # [B, 3] that fill what lies outside the frame
    pixels: Tensor  # [B, 2]: the width and height of a crop's pixel, up to a common factor


class Runner:
    """A copy of a network, in evaluation mode, on one device and in one dtype."""

    def __init__(self, network: SiameseNetwork, device: torch.device, dtype: torch.dtype) -> None:
        name = self._name = type(network).__name__
        for size in ("template_size", "search_size"):
            check_count(f"{name}.{size}", getattr(network, size), 4, 2048)
        check_number(f"{name}.stride", network.stride, 1e-3, 2048)
        check_number(f"{name}.context", network.context, 0, 16)
        check_number(f"{name}.stretch", network.stretch, 0, 1)
        with torch.inference_mode(False):
            self.network = deepcopy(network).to(device, dtype).eval()
        self._dtype = dtype

    def framing(self, boxes: Tensor, colors: Tensor) -> Framing:
        """Return the framing of new targets in `boxes` [B, 4], with the fill `colors` [B, 3]."""
        return Framing(colors, sizes(boxes) ** self.network.stretch)

    def template(self, frames: Frames, boxes: Tensor, framing: Framing) -> Tensor:
        """Boxes [B, 4] -> templates [B, ...]."""
        side, parts = self.network.template_size, []
        regions, scale = self._regions(boxes, framing.pixels, side)
        shown = (sizes(boxes) / scale).to(self._dtype)
        for rows, rgb in self._chunks(frames, regions, framing.colors, side):
            part = self.network.template(rgb, shown[rows])
            if not isinstance(part, Tensor) or part.shape[:1] != rgb.shape[:1]:
                raise self._breach("template", part, f"a tensor [{len(rgb)}, ...]")
            parts.append(part)
        return torch.cat(parts).float().nan_to_num(0.0, 0.0, 0.0).contiguous()

    def search(
        self, templates: Tensor, frames: Frames, boxes: Tensor, framing: Framing, side: int | None
    ) -> Response:
        """Look for templates [B, ...] around boxes [B, 4], in crops of `side` pixels if given."""
        side = side or self.network.search_size
        (regions, scale), parts = self._regions(boxes, framing.pixels, side), []
        for rows, rgb in self._chunks(frames, regions, framing.colors, side):
            part = self.network.search(templates[rows].to(self._dtype), rgb)
            if not _is_answer(part, len(rgb)):
                wanted = f"logits [{len(rgb)}, n, n] and distances [{len(rgb)}, 4, n, n]"
                raise self._breach("search", part, wanted)
            parts.append(part)
        logits, distances = (torch.cat(column).float() for column in zip(*parts, strict=True))
        n = logits.shape[1]
        line = (torch.arange(n, device=boxes.device) - (n - 1) / 2) * self.network.stride
        cells = torch.stack(torch.meshgrid(line, line, indexing="xy"), -1).flatten(0, 1)
        # A cell whose answer is no number, as after an overflow in float16, finds nothing.
        logits = (logits + 0 * distances.sum(1)).nan_to_num(-_SUREST).clamp(-_SUREST, _SUREST)
        distances = distances.flatten(2).mT.nan_to_num(1.0).clamp(-side, side)
        low = cells - distances[..., :2]
        edges = torch.cat([low, (cells + distances[..., 2:]).maximum(low + 1)], 2)
        found = centers(boxes).repeat(1, 2)[:, None] + edges * scale.repeat(1, 2)[:, None]
        return Response(logits.flatten(1), found)

    def _regions(self, boxes: Tensor, pixels: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """Return the regions [B, 4] to crop, and a crop's pixel's size [B, 2] in the frame's."""
        size = sizes(boxes) / pixels
        width, height = (size + size.sum(1, keepdim=True) * self.network.context).split(1, 1)
        scale = (width * height).sqrt() / self.network.template_size * pixels
        return around(centers(boxes), scale * side), scale

    def _chunks(
        self, frames: Frames, regions: Tensor, colors: Tensor, side: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield all crops at once, or in as few batches as `memory_budget` allows."""
        count = max(1, memory_budget() // (_BYTES * side**2))
        if regions.device.type == "cpu":
            # Each thread takes whole crops, and none should idle.
            count += -count % torch.get_num_threads()
        for start in range(0, len(regions), count):
            rows = slice(start, start + count)
            yield rows, crops(frames[rows], regions[rows], colors[rows], side=side).to(self._dtype)

    def _breach(self, method: str, answer: Any, wanted: str) -> InputError:
        parts = answer if isinstance(answer, tuple | list) else [answer]
        shown = (list(p.shape) if isinstance(p, Tensor) else type(p).__name__ for p in parts)
        return InputError(
            f"{self._name}.{method} returned {' and '.join(map(str, shown))}; return {wanted}"
        )


def _is_answer(answer: Any, rows: int) -> bool:
    if not isinstance(answer, tuple | list) or not all(isinstance(p, Tensor) for p in answer):
        return False
    n = answer[0].shape[-1:] if answer else ()
    return len(n) == 1 and [p.shape for p in answer] == [(rows, *n, *n), (rows, 4, *n, *n)]
