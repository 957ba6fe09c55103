"""Small video files with known content."""

from fractions import Fraction

import av
import numpy as np

COLORS = np.array([[[200, 30, 40], [20, 180, 60]], [[30, 50, 220], [240, 240, 240]]], np.uint8)


def card(width=64, height=48):
    """Four flat quarters, which show any turn, flip or change of colour."""
    return COLORS[np.arange(height)[:, None] * 2 // height, np.arange(width) * 2 // width]


def quarters(image):
    height, width = image.shape[:2]
    return image[height // 4 :: height // 2, width // 4 :: width // 2][:2, :2].astype(int)


def write(path, frames, codec="libx264", pixels="yuv420p", times=None, setup=None, **options):
    """Write RGB arrays or PyAV frames at 25 fps, or at `times` in milliseconds."""
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25)
        context = stream.codec_context
        context.pix_fmt = pixels
        if times is not None:
            context.time_base = Fraction(1, 1000)
        frames = [
            av.VideoFrame.from_ndarray(f, "rgb24") if hasattr(f, "ndim") else f for f in frames
        ]
        context.width, context.height = frames[0].width, frames[0].height
        if setup:
            setup(stream)
        for index, frame in enumerate(frames):
            frame.time_base = Fraction(1, 25 if times is None else 1000)
            frame.pts = index if times is None else times[index]
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path
