"""One connection to a stream: packets are received in one thread and decoded in another."""

import errno
import time
from collections.abc import Callable, Generator
from enum import Enum
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, NamedTuple

import av
import numpy as np
from av.codec.hwaccel import HWAccel

from gputrack.base import limits
from gputrack.io.containers import container_video, is_stamped, open_input
from gputrack.io.decoding import Converter
from gputrack.io.live.sources import Source
from gputrack.io.source import Video, check_size

_LATE = 0.5  # seconds that a packet may wait for the decoder
_PLAYLISTS = ("hls", "dash")  # these come a segment at a time, and are played at their own pace
_REMEDIES = {
    "401": "check the user and the password",
    "403": "check what this user may see",
    "404": "check the path",
    "refused": "check the port, and that the camera is on",
    "Input/output": "check the host's name",  # how FFmpeg reports one that does not resolve
    "Protocol not found": "check how the URL starts",
    "Invalid data": "check that the URL is the stream's, and not a web page's",
}


class CameraDown(Exception):
    """A connection failed or broke. The message is the cause, and never holds the URL."""


class Skip(Enum):
    """Why a frame that came has no picture."""

    DROPPED = "dropped"
    DAMAGED = "damaged"


class Received(NamedTuple):
    """A frame as a connection gives it."""

    image: np.ndarray | Skip
    stamp: float | None  # the source's own, in seconds
    arrived: float  # on `time.monotonic`


def connect(source: Source, live: bool = True) -> Any:
    """Return the PyAV container of a URL; if `live`, with as little read from it as will do."""
    # What FFmpeg reads ahead to learn the frame rate comes late, and in one bunch.
    options = {"analyzeduration": "1", "fpsprobesize": "0"} if live else {}
    if source.address.startswith("rtsp"):
        options |= {"allowed_media_types": "video", "rtsp_transport": source.transport}
        options |= {"probesize": "32"} if live else {}
    began = time.monotonic()
    try:
        container = open_input(source.address, container_options=options, timeout=source.timeout)
    except (av.FFmpegError, OSError) as error:
        cause = _cause(error, began, source)
    else:
        videos = container.streams.video if container.format.name != "tty" else ()
        if videos and videos[0].codec_context is not None:
            return container
        container.close()
        cause = "it sends no video in a known codec; set the camera to H.264"
    raise CameraDown(cause)  # outside the handler, since FFmpeg's error quotes the URL


def is_file(container: Any) -> bool:
    """Whether a URL is of a plain file, which states its duration or its length."""
    if (container.duration or 0) > 0:
        return True
    return container.format.name not in (*_PLAYLISTS, "mpjpeg", "sdp") and (container.size or 0) > 0


def file_video(container: Any, source: Source) -> Video:
    """Close a container that `is_file`, and open it for the reader of files, which probes more."""
    container.close()
    container = connect(source, live=False)
    codec = container.streams.video[0].codec_context
    check_size(source.name, codec.width, codec.height)
    return container_video(container, source.name, source.window)


def receive(
    container: Any, source: Source, stop: Event, gpu: int | None, say: Callable[[str], None]
) -> Generator[Received, None, None]:
    """Yield a live container's frames until `stop`, and close it.

    A decoder that falls behind skips to a key frame, so no backlog grows in the network's buffers.

    Args:
        container: From `connect`.
        source: Its settings.
        stop: Ends the reading.
        gpu: The card that decodes, or None for the CPU.
        say: Takes a note on a fall-back to the CPU.

    Raises:
        CameraDown: The stream ended, stalled or stopped decoding.
    """
    stamped, convert = is_stamped(container), Converter(source.name, source.window, live=True)
    codec = _decoder(container.streams.video[0].codec_context, gpu, say)
    queue: SimpleQueue[Any] = SimpleQueue()
    done = Event()
    arguments = container, source, queue, lambda: stop.is_set() or done.is_set()
    Thread(target=_demux, args=arguments, name="gputrack-receive", daemon=True).start()
    started, skipping, pictured = False, False, time.monotonic()
    try:
        while True:
            batch = [queue.get() for _ in range(max(queue.qsize(), 1))]
            cause = batch.pop() if isinstance(batch[-1], str) else None
            keys = [i for i, (packet, _) in enumerate(batch) if packet.is_keyframe]
            for i, (packet, arrived) in enumerate(batch):
                if started:
                    late = skipping or time.monotonic() - arrived > _LATE
                    skipping = i < max(keys, default=0) or (late and not packet.is_keyframe)
                if skipping:
                    yield Received(Skip.DROPPED, None, arrived)
                    continue
                frames = _decode(codec, packet)
                if frames is None and started:  # a stream that is joined midway starts with errors
                    yield Received(Skip.DAMAGED, None, arrived)
                for frame in frames or ():
                    if max(frame.width, frame.height) > limits.FRAME_SIDE:
                        raise CameraDown(f"its frames are over {limits.FRAME_SIDE} pixels a side")
                    stamp = None
                    if stamped and frame.pts is not None:
                        stamp = float(frame.pts * packet.time_base)
                    outdated = started and i < len(batch) - 1
                    yield Received(Skip.DROPPED if outdated else convert(frame), stamp, arrived)
                    started, pictured = True, arrived
            if stop.is_set():
                return
            if cause is not None:
                raise CameraDown(cause)
            # Key frames may be further apart than the time-out.
            if batch[-1][1] - pictured > 3 * source.timeout:
                raise CameraDown(
                    f"nothing that it sent in {3 * source.timeout:g} s could be decoded"
                )
    finally:
        done.set()


def _demux(container: Any, source: Source, queue: Any, stopped: Callable[[], bool]) -> None:
    """Queue each video packet with its time of arrival, and then the cause of the end."""
    cause, last, shift = "its reader failed", time.monotonic(), None
    try:
        with container:
            video, paced = container.streams.video[0].index, container.format.name in _PLAYLISTS
            # All streams, or sound that goes on would hide that the pictures have stopped.
            for packet in container.demux():
                if stopped() or time.monotonic() - last > 2 * source.timeout:
                    break
                if not packet.size or packet.stream_index != video:
                    continue
                if paced and packet.dts is not None:
                    stamp, now = float(packet.dts * packet.time_base), time.monotonic()
                    if shift is None or abs(stamp + shift - now) > _LATE * 4:
                        shift = now - stamp
                    time.sleep(max(stamp + shift - now, 0))
                queue.put((packet, last := time.monotonic()))
        cause = _cause(None, last, source)
    except (av.FFmpegError, OSError) as error:
        cause = _cause(None if error.errno == errno.EIO else error, last, source)
    finally:
        queue.put(cause)


def _cause(error: Exception | None, since: float, source: Source) -> str:
    """Put a failure into words. FFmpeg reports a time-out as an exit, an end or bad data."""
    if time.monotonic() - since >= source.timeout:
        return f"it sent no frame for {source.timeout:g} s; check the camera, or raise the timeout"
    if error is None or isinstance(error, EOFError | ConnectionResetError):
        return "it closed the connection"
    text = str(getattr(error, "strerror", None) or type(error).__name__)
    return "; ".join([text, *(remedy for sign, remedy in _REMEDIES.items() if sign in text)])


def _decode(codec: Any, packet: Any) -> list[Any] | None:
    """Return a packet's frames, or None if it is damaged."""
    try:
        frames = codec.decode(packet)
    except av.FFmpegError:
        return None
    return None if packet.is_corrupt or any(frame.is_corrupt for frame in frames) else frames


def _decoder(software: Any, gpu: int | None, say: Callable[[str], None]) -> Any:
    """Return NVDEC's decoder for the stream where there is one, and else its own."""
    # Cameras decode side by side, and a pool of threads for each would only add to the lag.
    software.thread_count = 1
    if software.name == "mjpeg":  # or half of a picture passes for a whole one
        software.options = {"err_detect": "explode"}
    if gpu is None:
        return software
    try:
        card = HWAccel("cuda", str(gpu), allow_software_fallback=True)
        codec = av.CodecContext.create(software.name, "r", hwaccel=card)
        if codec.is_hwaccel:
            codec.extradata, codec.thread_count = software.extradata, 1
            return codec
        why = f"it has no decoder for {software.name}"
    except (av.FFmpegError, OSError, ValueError, RuntimeError) as error:
        why = f"FFmpeg cannot use it: {getattr(error, 'strerror', None) or error}"
    say(f"is decoded on the CPU, not on cuda:{gpu} ({why})")
    return software
