"""Writing H.264 that a browser plays."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import av
import numpy as np

from gputrack.io.atomic import atomic_write


@contextmanager
def write_video(path: str | os.PathLike[str], fps: float) -> Iterator[Callable[[np.ndarray], None]]:
    """Give a function that appends a uint8 [H, W, 3] frame to an MP4 of the first one's size."""
    with atomic_write(path) as file, av.open(file, "w", format="mp4") as container:
        rate = Fraction(fps).limit_denominator(1001)
        stream = container.add_stream("libx264", rate, {"crf": "18", "preset": "veryfast"})
        stream.pix_fmt = "yuv420p"
        stream.codec_context.colorspace = 6  # BT.601, which the conversion from RGB uses

        def write(image: np.ndarray) -> None:
            # 4:2:0 needs even sides, and padding keeps every pixel where it was.
            image = np.pad(image, (*((0, side % 2) for side in image.shape[:2]), (0, 0)), "edge")
            if not stream.codec_context.is_open:
                stream.height, stream.width = image.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))

        yield write
        container.mux(stream.encode(None))
