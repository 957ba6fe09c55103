"""A detector for many cameras: whose turn it is, and the thread that runs it on a batch."""

import copy
import logging
import math
import time
from collections.abc import Collection, Iterable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
import torch

from gputrack import detectors
from gputrack.base.errors import InputError, check_count
from gputrack.detectors.schedule import has_state
from gputrack.inputs.detections import is_row

_log = logging.getLogger("gputrack")


class Turns:
    """Gives each camera the detector on one frame in `every`, and spreads those frames evenly.

    Each frame earns 1 / `every` of a run, and a run goes to the camera that has waited longest.
    """

    def __init__(self, cameras: int, every: int) -> None:
        check_count("every", every, 1, 2**31)
        self._every, self._credit, self._runs = every, 0, 0  # the credit is in frames
        self._frames = [every] * cameras  # since each camera's last run
        self._last = [0] * cameras

    def count(self, streams: Collection[int]) -> None:
        """Take note of a step's frames."""
        self._credit += len(streams)
        for stream in streams:
            self._frames[stream] += 1

    def hurry(self, stream: int) -> None:
        """Make a camera due. It keeps its place in line, or slow cameras would starve the rest."""
        self._frames[stream] = self._every

    def pick(self, streams: Iterable[int]) -> list[int]:
        """Return those of `streams` whose turn it is, for a detector that is idle."""
        due = [stream for stream in streams if self._frames[stream] >= self._every]
        picked = sorted(due, key=self._last.__getitem__)[: math.ceil(self._credit / self._every)]
        # Credit that an idle detector leaves would let the cameras bunch up later.
        self._credit = min(self._credit - len(picked) * self._every, self._every)
        for stream in picked:
            self._runs += 1
            self._frames[stream], self._last[stream] = 0, self._runs
        return picked


class DetectorThread:
    """Runs a detector on one batch of frames at a time, in the background.

    Args:
        detector: A name for `detectors.load`, a function of a list of frames, or one of a frame.
            One that has a state, such as a background model, is copied for each camera.
        device: Where a named model runs.
        weights: A torchvision model's state dict.
    """

    def __init__(self, detector: Any, device: torch.device, weights: str | None = None) -> None:
        if isinstance(detector, str):
            detector = detectors.load(detector, weights, device)
        if not callable(detector):
            raise InputError(f"detector={detector!r:.80} is no function; see detectors.load")
        self._detector, self._copies = detector, dict[int, Any]()
        self._stateful = has_state(detector)
        self._batched: bool | None = False if isinstance(detector, detectors.FaceDetector) else None
        self._queue: SimpleQueue[Any] = SimpleQueue()
        self._thread: Thread | None = None
        self._began: float | None = None
        self._took = 0.0

    @property
    def seconds(self) -> float:
        """How long the last run took, or the present one has taken if that is longer."""
        began = self._began
        return max(self._took, 0.0 if began is None else time.monotonic() - began)

    def submit(self, images: dict[int, np.ndarray]) -> Future[list[Any]]:
        """Start a run on these streams' frames. Its result has the detections of each."""
        if self._thread is None:
            # An executor's thread would keep a detector that hangs from ever letting Python exit.
            self._thread = Thread(target=self._serve, name="gputrack-detect", daemon=True)
            self._thread.start()
        future: Future[list[Any]] = Future()
        self._queue.put((images, future))
        return future

    def close(self) -> None:
        """End the thread, after a short wait for a run in hand."""
        if self._thread:
            self._queue.put(None)
            self._thread.join(5)

    def _serve(self) -> None:
        for images, future in iter(self._queue.get, None):
            began = self._began = time.monotonic()
            try:
                finish = partial(future.set_result, self._detect(images))
            except BaseException as error:
                finish = partial(future.set_exception, error)
            self._took, self._began = time.monotonic() - began, None
            finish()

    def _detect(self, images: dict[int, np.ndarray]) -> list[Any]:
        frames = list(images.values())
        if self._stateful:
            for stream in images.keys() - self._copies.keys():
                self._copies[stream] = copy.deepcopy(self._detector)
            return [self._copies[stream](image) for stream, image in images.items()]
        if self._batched is None:
            return self._first_run(frames)
        if not self._batched:
            return [self._detector(frame) for frame in frames]
        if not _is_batch(found := self._detector(frames), len(frames)):
            raise InputError(
                f"the detector returned {found!r:.80} for {len(frames)} frames; "
                "return a list with the detections of each"
            )
        return list(found)

    def _first_run(self, frames: list[np.ndarray]) -> list[Any]:
        """Learn whether the detector takes a batch, or one frame as for `gputrack track`."""
        self._batched = False
        try:
            found = self._detector(frames)
        except Exception:
            found = [self._detector(frame) for frame in frames]  # a failure here shows both
        else:
            if _is_batch(found, len(frames)):
                self._batched = True
                return list(found)
            found = [self._detector(frame) for frame in frames]
        _log.warning("the detector takes no list of frames, so it is called for each frame")
        return found


def _is_batch(found: Any, count: int) -> bool:
    """Whether `found` is a set of detections for each of `count` frames, and not one set's rows."""
    if not isinstance(found, list | tuple):
        return getattr(found, "ndim", 0) == 3 and len(found) == count
    return len(found) == count and not any(map(is_row, found))
