"""Writing H.264 that a browser plays."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import VideoReformatter

from gputrack.io.atomic import atomic_write
from gputrack.io.decoding import one_thread

HARDWARE = ("h264_nvenc", "h264_videotoolbox", "h264_qsv", "h264_amf")
_BITS = 0.15  # for each pixel of a frame: a bit rate is the one setting that those four share
_TICK = Fraction(1, 1000)


@contextmanager
def write_video(
    path: str | os.PathLike[str], fps: float, quick: bool = False
) -> Iterator[Callable[..., None]]:
    """Write an MP4 of its first frame's size, whole or not at all.

    Args:
        path: The file.
        fps: Its frame rate.
        quick: Use a hardware encoder if one works, and else x264's quickest preset, on as many
            threads as torch may use. The file is larger.

    Yields:
        A function that appends a uint8 [H, W, 3] RGB frame. Frames that do not come evenly all
            take their time in seconds as a second argument.
    """
    with atomic_write(path) as file, av.open(file, "w", format="mp4") as container:
        rate, threads = Fraction(fps).limit_denominator(1001), torch.get_num_threads()
        converter, options = VideoReformatter(), one_thread()
        stream: Any = None
        start, last = 0.0, -1

        def write(image: np.ndarray, seconds: float | None = None) -> None:
            nonlocal stream, start, last
            if image.shape[0] % 2 or image.shape[1] % 2:
                # 4:2:0 needs even sides, and padding keeps every pixel where it was.
                image = np.pad(image, [*((0, n % 2) for n in image.shape[:2]), (0, 0)], "edge")
            if stream is None:
                stream = _add_stream(
                    container, rate, image.shape[1], image.shape[0], quick, threads
                )
                if seconds is not None:
                    stream.codec_context.time_base, start = _TICK, seconds
            frame = av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(image), "rgb24")
            codec = stream.codec_context
            frame = converter.reformat(frame, codec.width, codec.height, codec.pix_fmt, **options)
            if seconds is not None:
                last = max(round((seconds - start) / _TICK), last + 1)
                frame.pts, frame.time_base = last, _TICK
            container.mux(stream.encode(frame))

        yield write
        stream = stream or _add_stream(container, rate, 2, 2, False, threads)
        container.mux(stream.encode(None))


def _add_stream(
    container: Any, rate: Fraction, width: int, height: int, quick: bool, threads: int
) -> Any:
    if quick and (name := next((n for n in HARDWARE if _works(n, rate, width, height)), None)):
        stream = container.add_stream(name, rate)
        _set_hardware(stream.codec_context, rate, width, height)
    else:
        crf, preset = ("21", "ultrafast") if quick else ("18", "veryfast")
        stream = container.add_stream("libx264", rate, {"crf": crf, "preset": preset})
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = width, height, "yuv420p"
        if quick:
            codec.thread_count = threads
    stream.codec_context.colorspace = 6  # BT.601, which the conversion from RGB uses
    return stream


def _set_hardware(codec: Any, rate: Fraction, width: int, height: int) -> None:
    codec.width, codec.height, codec.pix_fmt = width, height, "nv12"
    codec.bit_rate = min(round(_BITS * width * height * rate), 100_000_000)


def _works(name: str, rate: Fraction, width: int, height: int) -> bool:
    """PyAV lists an encoder whether or not the machine has its hardware, so try a frame."""
    with suppress(av.FFmpegError, ValueError):
        codec: Any = av.CodecContext.create(name, "w")
        codec.time_base, codec.framerate = 1 / rate, rate
        _set_hardware(codec, rate, width, height)
        return bool([*codec.encode(av.VideoFrame(width, height, "nv12")), *codec.encode(None)])
    return False
