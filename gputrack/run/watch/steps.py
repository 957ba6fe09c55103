"""The steps of a tracker on live cameras, beside a detector that may take longer than a frame."""

import logging
import math
import time
from collections import Counter
from collections.abc import Container, Iterable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any

from gputrack.base.errors import InputError, check_number
from gputrack.io.live.camera import Capture
from gputrack.run.loop import Frame, follow
from gputrack.run.warmup import warm_up
from gputrack.run.watch.detection import DetectorThread, Turns
from gputrack.run.watch.late import Run, bring_forward
from gputrack.tracker import Tracker
from gputrack.tracks import Tracks

FORGET = 30.0
# A step waits for a detector that usually takes no more than these seconds, and this share of the
# time between two frames.
_PATIENCE, _SHARE = 0.05, 0.5
_GAP = 1.0  # seconds without a frame after which a camera is due for the detector
_FAILURES = 10  # of the detector in a row on one camera, which end the run
_log = logging.getLogger("gputrack")


class LiveSteps:
    """Steps a tracker, with the detections that are ready.

    A quick detector's detections meet the frame that they were found in. A slow one's are brought
    forward to the frame at which they are ready, and the tracker goes on meanwhile.

    Args:
        tracker: It takes camera i as stream i.
        detector: Closed with this.
        names: The cameras'.
        every: The detector's interval for each camera, in frames.
        forget: Seconds without a frame after which a camera's targets end.
    """

    def __init__(
        self,
        tracker: Tracker,
        detector: DetectorThread,
        names: list[str],
        every: int,
        forget: float,
    ) -> None:
        check_number("forget", forget, 0)
        if tracker.channel_order != "rgb":
            raise InputError("channel_order is for frames in memory; a camera is read as RGB")
        self._tracker, self._detector, self._names, self._forget = tracker, detector, names, forget
        self._turns = Turns(len(names), every)
        self._latest: dict[int, Capture] = {}
        self._tracks: dict[int, Tracks] = {}  # of those frames
        self._future: Future[list[Any]] | None = None
        self._running: dict[int, Run] = {}
        self._ready: dict[int, Run] = {}
        self._failures, self._has_worked = Counter[int](), False
        warm_up(tracker)

    def __call__(self, captures: dict[int, Capture]) -> dict[int, Tracks]:
        """Take the streams' new frames in one step, and return the tracks of each."""
        period = min(self._see(stream, capture) for stream, capture in captures.items())
        self._turns.count(captures)
        self._collect()
        if self._future is None:
            self._launch(captures, min(_PATIENCE, _SHARE * period))
        runs = {stream: self._ready.pop(stream) for stream in captures if stream in self._ready}
        found = bring_forward(runs, self._tracks, self._tracker)
        frames = {
            s: Frame(c.number, c.image, c.time, found.get(s), stream=s) for s, c in captures.items()
        }
        refused: dict[int, InputError] = {}
        tracks = self._step(frames.values(), refused.__setitem__)
        for stream in found.keys() - refused.keys():
            self._failures[stream], self._has_worked = 0, True
        for stream, error in refused.items():
            self._failed([stream], error)
        tracks |= self._step(replace(frames[stream], detections=None) for stream in refused)
        self._tracks |= tracks
        for stream, run in self._running.items():
            run.tracks = self._tracks.get(stream) if run.tracks is None else run.tracks
        return tracks

    def forget(self, fresh: Container[int] = ()) -> list[int]:
        """End the targets of the cameras that have been silent too long, and return those.

        A camera with a `fresh` frame is spared: it was the last step that took so long.
        """
        now = time.monotonic()
        silent = [s for s, last in self._latest.items() if now - last.arrived > self._forget]
        silent = [stream for stream in silent if stream not in fresh]
        for stream in silent:
            self._tracker.remove_stream(stream)
            self._start_afresh(stream)
            del self._latest[stream], self._tracks[stream]
        return silent

    def close(self) -> None:
        """End the detector's thread."""
        self._detector.close()

    def _see(self, stream: int, capture: Capture) -> float:
        """Take note of a stream's new frame, and return the camera's seconds for one frame."""
        last, self._latest[stream] = self._latest.get(stream), capture
        if last is None:
            return math.inf
        if capture.image.shape != last.image.shape:
            self._start_afresh(stream)
        elif capture.time - last.time > _GAP:
            self._turns.hurry(stream)
        for run in filter(None, (self._running.get(stream), self._ready.get(stream))):
            run.see(capture)
        return (capture.time - last.time) / (capture.number - last.number)

    def _start_afresh(self, stream: int) -> None:
        """Drop what the detector has found, or will, in a stream's earlier frames."""
        self._turns.hurry(stream)
        self._ready.pop(stream, None)
        if run := self._running.get(stream):
            run.frames = []

    def _step(self, frames: Iterable[Frame], on_error: Any = None) -> dict[int, Tracks]:
        stepped = follow(self._tracker, [list(frames)], on_error)
        return {frame.stream: tracks for frame, tracks in stepped}

    def _launch(self, captures: dict[int, Capture], patience: float) -> None:
        quick = self._detector.seconds <= patience
        # What a slow detector finds is late anyway, so cameras with no frame in this step join.
        others = [] if quick else [s for s in self._latest if s not in self._ready]
        if streams := self._turns.pick({*captures, *others}):
            self._running = {stream: Run([self._latest[stream]]) for stream in streams}
            self._future = self._detector.submit({s: self._latest[s].image for s in streams})
            if quick:
                wait([self._future], patience)
                self._collect()

    def _collect(self) -> None:
        future, runs = self._future, self._running
        if future is None or not future.done():
            return
        self._future, self._running = None, {}
        if isinstance(error := future.exception(), Exception):
            self._failed(list(runs), error)
            return
        for (stream, run), found in zip(runs.items(), future.result(), strict=True):
            if found is not None and run.frames:
                run.found, self._ready[stream] = found, run

    def _failed(self, streams: list[int], error: Exception) -> None:
        """One odd frame must not end a run of weeks, and a broken detector must not go unseen."""
        self._failures.update(streams)
        if not self._has_worked or max(self._failures.values()) >= _FAILURES:
            raise error
        names = ", ".join(self._names[stream] for stream in streams)
        _log.warning("the detector failed on camera %s: %s: %s", names, type(error).__name__, error)
