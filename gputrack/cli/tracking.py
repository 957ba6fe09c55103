"""The loop behind `gputrack track`."""

import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from gputrack.batch.feeds import Finder
from gputrack.cli.options import tracker_options
from gputrack.errors import InputError
from gputrack.io import results, state_file
from gputrack.io.annotations import read_boxes
from gputrack.io.checkpoint import Journal, draft_of, fingerprint
from gputrack.io.encoding import write_video
from gputrack.io.video import TruncatedVideo, open_video
from gputrack.run import progress_bar, step
from gputrack.tracker import Tracker
from gputrack.tracks import Tracks
from gputrack.viz.draw import Painter


class Run:
    """One source, its tracker and its outputs."""

    def __init__(self, args: Namespace) -> None:
        inputs = [args.source, args.boxes, args.detections, args.weights]
        draft = args.out and draft_of(args.out)
        results.check_outputs([args.out, draft, args.render, args.checkpoint], inputs)
        self.args, self.video = args, open_video(args.source)
        self.fps, options = args.fps or self.video.fps, tracker_options(args)
        self.tracker = Tracker(fps=self.fps, **options)
        self.finder = Finder(
            args.detections, args.detector, args.weights, args.every, self.tracker.device
        )
        boxes, labels = read_boxes(args.boxes) if args.boxes else (np.zeros((0, 4)), None)
        self.boxes, self.labels = [*boxes.tolist(), *args.box], labels
        options = {k: v for k, v in options.items() if k not in ("device", "backend")}
        self.settings = [options, args.box, args.detector, args.every, args.fps]
        self.settings += [args.out and str(args.out.resolve())]
        self.settings += [fingerprint(path) for path in inputs if args.checkpoint]
        self.done, mark = 0, None
        if args.checkpoint and args.checkpoint.exists():
            mark = self._resume()
        self.journal = Journal(args.out, mark) if args.out else None

    def run(self) -> int:
        """Track to the end or to a signal, and return the exit status."""
        args, broke = self.args, None
        with ExitStack() as stack:
            stops = stack.enter_context(_deferred_signals())
            if self.journal:
                stack.enter_context(closing(self.journal))
            emit = self._outputs(stack)
            try:
                self._follow(emit, stops)
            except TruncatedVideo as error:
                if not self.done:
                    raise
                broke = error
            if stops and args.checkpoint:
                self._save()
            elif self.journal:
                self.journal.mark()
                if args.checkpoint:  # first, so that no checkpoint outlives its draft
                    args.checkpoint.unlink(missing_ok=True)
                self.journal.finish()
        if broke:
            raise InputError(f"{broke}. The results of {self.done} frames are kept")
        if stops:
            advice = "; run the same command to go on" if args.checkpoint else ""
            print(f"gputrack: stopped after {self.done} frames{advice}", file=sys.stderr)
        return 128 + stops[0] if stops else 0

    def _follow(self, emit: Callable[[np.ndarray, Tracks], bool], stops: list[int]) -> None:
        for index, (frame, time) in enumerate(progress_bar(self.video, self.video.length)):
            # Decoding up to a checkpoint is exact, which seeking is not in every format.
            if index >= self.done:
                boxes, labels = (None, None) if index else self._first_boxes(frame)
                time = None if self.args.fps else time
                tracks = step(self.tracker, frame, time, self.finder(index, frame), boxes, labels)
                watched = emit(frame, tracks)
                self.done += 1
                if self.args.checkpoint and self.done % self.args.checkpoint_every == 0:
                    self._save()
                if not watched:
                    return
            if stops:
                return

    def _first_boxes(self, frame: np.ndarray) -> tuple[Any, Any]:
        boxes = self.boxes + (list(_windows().select_boxes(frame)) if self.args.select else [])
        labels = self.labels and self.labels + [""] * (len(boxes) - len(self.labels))
        return (np.array(boxes, np.float32) if boxes else None), labels

    def _outputs(self, stack: ExitStack) -> Callable[[np.ndarray, Tracks], bool]:
        args, paint = self.args, Painter()
        write = stack.enter_context(write_video(args.render, self.fps)) if args.render else None
        window = stack.enter_context(closing(_windows().Window())) if args.show else None

        def emit(frame: np.ndarray, tracks: Tracks) -> bool:
            if self.journal:
                self.journal.write(self.done, tracks)
            elif not (write or window):
                start = b"" if self.done else results.header(".csv")
                sys.stdout.write((start + results.encode(".csv", self.done, tracks)).decode())
            image = paint(frame, tracks) if write or window else frame
            if write:
                write(image)
            return window.show(image) if window else True

        return emit

    def _save(self) -> None:
        extra = {"settings": self.settings, "done": self.done, "finder": self.finder.state()}
        extra["mark"] = self.journal and self.journal.mark()
        self.tracker.save(self.args.checkpoint, extra)

    def _resume(self) -> list[int]:
        path = self.args.checkpoint
        extra = state_file.read_extra(path)
        if not isinstance(extra, dict) or extra.get("settings") != self.settings:
            raise InputError(f"{path} is from other inputs or settings; use those, or delete it")
        self.tracker = Tracker.load(path, self.tracker.device, backend=self.tracker.backend)
        self.finder.restore(extra["finder"])
        self.done = extra["done"]
        print(f"gputrack: resuming after {self.done} frames", file=sys.stderr)
        return extra["mark"]


def _windows() -> Any:
    try:
        return import_module("gputrack.viz.windows")
    except ImportError as error:
        raise InputError(f"windows do not load ({error}); use --box and --render") from None


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the frame in hand is finished. A second one acts at once."""
    stops: list[int] = []

    def note(number: int, _: object) -> None:
        if stops:
            raise KeyboardInterrupt
        stops.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
