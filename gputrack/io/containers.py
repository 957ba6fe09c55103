"""Video files and their URLs, through FFmpeg: opening one, and telling whether it is whole."""

import errno
import os
import re
from collections.abc import Iterator
from typing import Any

import av

from gputrack.base.credentials import redact
from gputrack.base.errors import InputError
from gputrack.inputs.depth import Window
from gputrack.io.clock import Clock
from gputrack.io.decoding import Converter, Decoded, Decoder
from gputrack.io.source import FPS, Frames, TruncatedVideo, Video, check_size

# By these suffixes FFmpeg would take a file of several pictures for one.
_PIPES = {".pgm": "pgm_pipe", ".ppm": "ppm_pipe"} | dict.fromkeys(
    (".mpo", ".jpg", ".jpeg"), "mjpeg"
)
_TIMEOUT = 20.0
_LOST_AT_THE_END = 4  # more frames than this are a file that was not written to its end
_OVERHEAD = 48  # bytes that Matroska may put between two packets: a cluster's and a block's header
# Before version 19, PyAV refuses a file whose tags are not UTF-8, unless it is told otherwise.
_ANY_TAGS = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(place: str, **options: Any) -> Any:
    """Return `av.open` of a path or URL for reading, whatever the encoding of its tags."""
    options.update(_ANY_TAGS)
    return av.open(place, **options)


def open_container(name: str, **options: Any) -> Any:
    """Return a PyAV container whose first video stream can be decoded. `options` go to PyAV."""
    options.setdefault("timeout", _TIMEOUT)
    place, name = (name, redact(name)) if "://" in name else (os.path.abspath(name), name)
    if "://" not in place:
        options.setdefault("format", _PIPES.get(os.path.splitext(place)[1].lower()))
    try:
        container = open_input(place, **options)
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{name} cannot be read as a video: {error.strerror}; check it") from None
    try:
        if not container.streams.video or container.format.name == "tty":
            raise InputError(f"{name} holds no pictures; give a video or a folder of images")
        codec = container.streams.video[0].codec_context
        if codec is None:
            raise InputError(f"{name} is damaged or in an unknown codec; convert it to H.264")
        check_size(name, codec.width, codec.height)
    except InputError:
        container.close()
        raise
    return container


def is_stamped(container: Any) -> bool:
    """Whether the packets carry times. For a bare stream, FFmpeg makes them up at 25 fps."""
    return not container.format.flags & av.format.Flags.no_timestamps.value


def frame_rate(container: Any) -> float:
    """Return the frames a second that the first video stream states."""
    stream = container.streams.video[0]
    if not is_stamped(container):
        return float(stream.codec_context.framerate or stream.guessed_rate or FPS)
    if container.format.name == "avi" and stream.guessed_rate:
        # H.264 that was copied into AVI has an empty chunk after each frame.
        return float(min(stream.guessed_rate, stream.average_rate or stream.guessed_rate))
    return float(stream.average_rate or stream.guessed_rate or FPS)


def container_video(container: Any, name: str, window: Window | None = None) -> Video:
    """Return every frame of an open container, which is closed at the end of the pass."""
    fps, length = frame_rate(container), container.streams.video[0].frames or None
    return Video(_frames(container, name, fps, window), fps, length, name)


def _frames(container: Any, name: str, fps: float, window: Window | None) -> Frames:
    clock, convert = Clock(fps), Converter(name, window)
    count, reached, why = 0, 0.0, ""
    lost: list[float] = []
    with container:
        stream = container.streams.video[0]
        try:
            for frame, stamp in decoded(container, fps):
                now = clock(stamp)
                if stamp is not None:
                    shown = float(((frame and frame.duration) or 0) * stream.time_base)
                    reached = max(now, stamp) + max(shown, 1 / fps)
                if frame is None:
                    lost.append(now)
                    continue
                yield from ((None, time) for time in lost)
                yield convert(frame), now
                count, lost = count + len(lost) + 1, []
        except (av.FFmpegError, OSError) as error:
            why = str(error.strerror)
        # An edit list or dropped frames lower the count too, but not the time reached.
        promised = promised_seconds(container, stream)
        if count + len(lost) != stream.frames and 0 < reached < promised - 1.5 / fps:
            why = f"at {reached:.2f} of {promised:.2f} s"
        elif not why and _ends_inside_a_packet(container, name):
            why = "inside a packet"
        elif not why and len(lost) > _LOST_AT_THE_END:
            why = f"the last {len(lost)} are damaged"
    if why or not count:
        raise TruncatedVideo(f"{name} ends after {count} frames ({why or 'empty'}); copy it again")
    yield from ((None, time) for time in lost)


def decoded(container: Any, fps: float) -> Iterator[Decoded]:
    """Decode from where the container stands, all but a last packet that was cut short."""
    decoder = Decoder(fps, is_stamped(container))
    for packet, after_damage in packets(container):
        yield from decoder.send(packet, after_damage)


def packets(container: Any) -> Iterator[tuple[Any, bool]]:
    """Yield the first video stream's packets, each with whether data was lost just before it."""
    stream = container.streams.video[0]
    # These pass over damage without a word, but the packets' places show it.
    placed = container.format.name in ("matroska,webm", "flv")
    held, end, jumped = None, None, False
    for packet in container.demux() if placed else container.demux(stream):
        if placed and packet.size and packet.pos is not None:
            start = max(packet.pos, end or 0)  # laced sound shares one place
            jumped, end = jumped or start - (end or start) > _OVERHEAD, start + packet.size
        if packet.stream.index != stream.index:
            continue
        if held is not None:
            if not packet.size:  # its picture would be part guesswork
                raise OSError(errno.EIO, "the next is incomplete")
            yield held, False
        held = packet if packet.is_corrupt else None
        if held is None:
            yield packet, jumped
            jumped = False


def _ends_inside_a_packet(container: Any, name: str) -> bool:
    """Tell a cut file that states no length by its last bytes."""
    kind = container.format.name
    if kind not in ("mpegts", "gif", "apng") or not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        file.seek(max(os.path.getsize(name) - 2 * 204, 0))
        tail = file.read()
    if kind != "mpegts":
        return b"IEND" not in tail if kind == "apng" else not tail.rstrip(b"\0\r\n").endswith(b";")
    # A packet starts with "G". Camcorders put 4 bytes before it, and broadcasts 16 after it.
    layouts = (188, 188), (192, 188), (204, 204)
    return not any(tail[-last::-size][:2] == b"GG" for size, last in layouts)


def promised_seconds(container: Any, stream: Any) -> float:
    """Return the length that the header states, or 0 where FFmpeg only estimates one."""
    if container.format.name == "avi":
        return float(stream.frames * stream.time_base)
    if "matroska" in container.format.name:
        if stated := re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", stream.metadata.get("DURATION", "")):
            return int(stated[1]) * 3600 + int(stated[2]) * 60 + float(stated[3])
        return (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
    if container.format.name in ("asf", "flv") and len(container.streams) == 1:
        return (container.duration or 0) / av.time_base - 1  # writers round it, or add a lead-in
    return float((stream.duration or 0) * stream.time_base) if stream.frames else 0
