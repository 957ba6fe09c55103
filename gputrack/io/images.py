"""Still and animated images, through Pillow."""

import struct
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image, ImageOps
from tifffile import TiffFileError

from gputrack.io.containers import open_input
from gputrack.io.decoding import to_pixels
from gputrack.io.source import FPS, check_size
from gputrack.io.stacks import Stack

# What Pillow and tifffile raise for a damaged file.
DAMAGE = (
    *(OSError, SyntaxError, EOFError, ValueError, IndexError, TypeError, RuntimeError),
    *(struct.error, Image.DecompressionBombError, TiffFileError),
)
_TIMED = 5  # pictures, whose usual duration gives an animation's rate


class ImageStack(Stack):
    """The pictures of one file: a still has one, and an animation many.

    Args:
        path: The file.
        alone: Whether the file is the whole video, and not one of a folder's photographs.
    """

    def __init__(self, path: Path, alone: bool = True) -> None:
        self.name, self._image = str(path), Image.open(path)
        try:
            check_size(path, *self._image.size)
            self.format, self.length = self._image.format, getattr(self._image, "n_frames", 1)
            if self.format == "MPO" and not (alone and self._is_burst()):
                self.length = 1
            self._times = [0.0]
            if self.length > 1 and self.format in ("WEBP", "AVIF"):
                self._show(min(self.length, _TIMED) - 1)
                self.fps = 1 / float(np.median(np.diff(self._times)))
        except BaseException:
            self.close()
            raise

    def read(self, index: int) -> list[np.ndarray] | None:
        """Return a picture, or None if it is damaged."""
        try:
            self._show(index)
            if self.length == 1 and _has_deep_colour(self._image):
                with open_input(str(Path(self.name).absolute())) as container:
                    return [to_pixels(next(container.decode(video=0)))]
            return [pixels_of(self._image)]
        except (*DAMAGE, av.FFmpegError, StopIteration):
            return None

    def time(self, index: int) -> float | None:
        """Return the time of a picture that has been read."""
        known = min(index, len(self._times) - 1)
        return self._times[known] + (index - known) / self.fps if self.fps else None

    def close(self) -> None:
        """Close the file."""
        self._image.close()

    def _is_burst(self) -> bool:
        """Whether a JPEG's further pictures are frames. A preview or a gain map is smaller."""
        first = self._image.size, self._image.mode
        try:
            self._image.seek(1)
        except DAMAGE:  # editors often drop them, and keep their index
            self._image.seek(0)
            return False
        return (self._image.size, self._image.mode) == first

    def _show(self, index: int) -> None:
        """Go to a picture. Each one's time is known only once the one before it is decoded."""
        for step in range(min(index, len(self._times) - 1), index + 1):
            self._image.seek(step)
            if self.length > 1 and step == len(self._times) - 1:
                self._image.load()
                shown = self._image.info.get("duration") or 1000 / FPS
                self._times.append(self._times[-1] + shown / 1000)


def pixels_of(image: Any) -> np.ndarray:
    """Return Pillow's present picture upright: uint8 RGB, or deep grey as it is stored."""
    image = ImageOps.exif_transpose(image)
    return np.array(image if image.mode.startswith(("I", "F")) else image.convert("RGB"))


def _has_deep_colour(image: Any) -> bool:
    """Whether Pillow would keep only the upper byte, which may be all zeros."""
    if image.mode not in ("RGB", "RGBA", "LA") or not image.tile:
        return False
    layout = image.tile[0][3]
    if image.format == "PPM":
        return isinstance(layout, tuple) and layout[-1] > 255
    return image.format == "PNG" and ";16" in str(layout)
