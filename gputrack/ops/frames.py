"""The pictures of one step, and which target lies in which."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.tensors import constant, per_target, table

R = TypeVar("R")


class Picture(NamedTuple):
    """uint8 [3, H, W] with any strides, often a view of the caller's own memory."""

    pixels: Tensor
    bgr: bool = False

    def layout(self, start: int) -> tuple[int, ...]:
        """Return red's first byte, height, width, and the row, column and channel strides."""
        channel, row, column = self.pixels.stride()
        _, height, width = self.pixels.shape
        if self.bgr:
            start, channel = start + 2 * channel, -channel
        return start, height, width, row, column, channel

    def memory(self) -> Tensor:
        """View all bytes from the first pixel to the last as uint8 [bytes]."""
        pixels = self.pixels
        span = 1 + sum((n - 1) * s for n, s in zip(pixels.shape, pixels.stride(), strict=True))
        return pixels.as_strided((span,), (1,))


class Frames:
    """What a cue sees: the step's pictures, one for each stream that has a new frame.

    `images[slots[t]]` is target t's picture, and `frames[rows]` keeps some of the targets.
    """

    def __init__(
        self, pictures: Sequence[Picture], slots: Tensor, shared: dict[Any, Any] | None = None
    ) -> None:
        self._pictures = pictures
        self._shared = {} if shared is None else shared
        self.slots = slots
        self.count = len(pictures)
        self.device = slots.device

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: slice | Tensor) -> "Frames":
        return Frames(self._pictures, self.slots[rows], self._shared)

    @property
    def images(self) -> list[Tensor]:
        """RGB uint8 [3, H, W] for each picture. Do not keep one: the caller may overwrite it."""
        return self.once(_images)

    @cached_property
    def sizes(self) -> Tensor:
        """float32 [T, 2]: the width and height of each target's picture."""
        return self._by_target(self.once(_sizes)).contiguous()

    def once(self, make: Callable[[Sequence[Picture]], R]) -> R:
        """Return `make(pictures)`, computed once in a step however many cues and chunks ask."""
        if make not in self._shared:
            self._shared[make] = make(self._pictures)
        return self._shared[make]

    @cached_property
    def _packed(self) -> tuple[Tensor, Tensor]:
        """All pictures as uint8 [bytes], and each target's `Picture.layout` as int64 [T, 6]."""
        memory, layouts = self.once(_pack)
        return memory, self._by_target(layouts)

    @cached_property
    def _in_place(self) -> tuple[Tensor, Tensor]:
        """`_packed` for a kernel, whose offsets may reach outside the bytes: nothing is copied."""
        memory, layouts = self.once(_pack if _one_storage(self._pictures) else _by_address)
        # Made contiguous here, once, and not at each launch.
        return memory, self._by_target(layouts).contiguous()

    @cached_property
    def _addressed(self) -> np.ndarray:
        """For a CPU kernel, int64 [T, 6]: each target's `Picture.layout`, from its address."""
        return self.once(_addresses).take(self.slots.numpy(), 0)

    def pixels(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Read the pixels that hold the points x, y [T, ...]; pixel i covers i <= x < i + 1.

        Returns RGB uint8 [T, ..., 3], with the border repeated outside the picture, and bool
        [T, ...], which says whether the point is inside.
        """
        x, y = torch.broadcast_tensors(x.floor().long(), y.floor().long())
        memory, layout = self._packed
        start, height, width, row, column, channel = (per_target(v, x) for v in layout.unbind(1))
        near_x, near_y = x.clamp(min=0).minimum(width - 1), y.clamp(min=0).minimum(height - 1)
        red = start + near_y * row + near_x * column
        index = red[..., None] + channel[..., None] * constant((0, 1, 2), self.device, torch.int64)
        return memory.take(index), (near_x == x) & (near_y == y)

    def _by_target(self, rows: Tensor) -> Tensor:
        """[pictures or 1, K] -> [T, K]."""
        return rows.expand(len(self), -1) if len(rows) == 1 else rows.index_select(0, self.slots)


def _images(pictures: Sequence[Picture]) -> list[Tensor]:
    return [p.pixels.flip(0) if p.bgr else p.pixels for p in pictures]


def _sizes(pictures: Sequence[Picture]) -> Tensor:
    """Return the widths and heights as float32 [pictures, 2], or [1, 2] where all are equal."""
    sizes = [(p.pixels.shape[2], p.pixels.shape[1]) for p in pictures]
    return table(sizes, pictures[0].pixels.device, torch.float32)


def _pack(pictures: Sequence[Picture]) -> tuple[Tensor, Tensor]:
    """Return uint8 [bytes] that hold all pictures, and their layouts in it.

    Views of one tensor, such as a batch, stay where they are. Other pictures are copied together.
    """
    memories = [p.memory() for p in pictures]
    if _one_storage(pictures):
        offsets = [int(memory.storage_offset()) for memory in memories]
        first, end = min(offsets), max(o + len(m) for o, m in zip(offsets, memories, strict=True))
        packed = memories[0].as_strided((end - first,), (1,), first)
        return packed, _layouts(pictures, [offset - first for offset in offsets])
    return torch.cat(memories), _layouts(pictures, accumulate(map(len, memories), initial=0))


def _addresses(pictures: Sequence[Picture]) -> np.ndarray:
    # Pictures are read where they lie, so many large streams cost no copy.
    return np.array([p.layout(p.pixels.data_ptr()) for p in pictures], np.int64)


def _by_address(pictures: Sequence[Picture]) -> tuple[Tensor, Tensor]:
    first = pictures[0].memory()
    return first, _layouts(pictures, [p.pixels.data_ptr() - first.data_ptr() for p in pictures])


def _layouts(pictures: Sequence[Picture], starts: Iterable[int]) -> Tensor:
    rows = [picture.layout(start) for picture, start in zip(pictures, starts, strict=False)]
    return table(rows, pictures[0].pixels.device, torch.int64)


def _one_storage(pictures: Sequence[Picture]) -> bool:
    first = pictures[0].pixels.untyped_storage()
    return all(picture.pixels.untyped_storage() is first for picture in pictures[1:])
