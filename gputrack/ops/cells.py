"""A window around each target, as a square grid of cells: their colours, and where they lie."""

from typing import NamedTuple

import torch
from torch import Tensor

from gputrack.ops.boxes import centers, mean_side, sizes
from gputrack.ops.dispatch import op
from gputrack.ops.frames import Frames
from gputrack.ops.patches import patch_bytes, patches
from gputrack.ops.tensors import constant, only


class Layout(NamedTuple):
    """Where each cell lies against its target's box: [T, n, n] each."""

    beyond: Tensor  # distance outside the box, in mean sides; negative inside it
    radius: Tensor  # squared, and 1 on the box's inscribed ellipse
    inside: Tensor  # 1 in the frame, and 0 outside

    @classmethod
    def of(cls, axes: Tensor) -> "Layout":
        """Spread the result of `cell_axes` over the grid."""
        across, down = axes[:, :, 0, None, :], axes[:, :, 1, :, None]
        return cls(
            across[:, 0].maximum(down[:, 0]), across[:, 1] + down[:, 1], across[:, 2] * down[:, 2]
        )


@op()
def cell_axes(frames: Frames, boxes: Tensor, windows: Tensor, cells: int) -> Tensor:
    """Boxes and windows [T, 4] -> [T, 3, 2, cells]: `Layout`'s fields along x and along y."""
    steps = constant(tuple((i + 0.5) / cells for i in range(cells)), boxes.device)
    places = windows[:, :2, None] + sizes(windows)[..., None] * steps
    offsets, half = (places - centers(boxes)[..., None]).abs(), sizes(boxes)[..., None] / 2
    beyond = (offsets - half) / mean_side(boxes)[:, None, None]
    inside = (places >= 0) & (places < frames.sizes[..., None])
    return torch.stack([beyond, (offsets / half).square(), inside], 1)


def quantize(rgb: Tensor, levels: int) -> Tensor:
    """RGB [T, 3, n, n] in 0..1 -> int32 [T, n, n]: bins as `color_bins` numbers them."""
    red, green, blue = ((rgb * 255 + 0.5) * (levels / 256)).int().clamp(0, levels - 1).unbind(1)
    return (red * levels + green) * levels + blue


@op(lambda frames, windows, *_, cells, levels: patch_bytes(cells))
def cell_colors(
    frames: Frames, windows: Tensor, active: Tensor | None = None, *, cells: int, levels: int
) -> tuple[Tensor, Tensor]:
    """Windows [T, 4] -> each cell's mean RGB [T, 3, cells, cells], and its bin by `quantize`.

    Both are 0 where bool `active` [T] is given and false.
    """
    rgb = only(active, patches(frames, windows[:, None], cells)[:, 0])
    return rgb, quantize(rgb, levels)
