"""Where `gputrack track` puts each frame's tracks."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from gputrack.io import results
from gputrack.io.atomic import discard_drafts
from gputrack.io.checkpoint import Journal, draft_of
from gputrack.io.encoding import write_video
from gputrack.tracks import Tracks
from gputrack.viz.draw import Painter
from gputrack.viz.windows import Window


def journal_paths(args: Namespace) -> dict[str, Path]:
    """Return the files that grow by appending.

    An MP4 that was not closed is lost, so a resumable rendering also keeps what it drew.
    """
    drawn = args.checkpoint and args.render and Path(f"{args.render}.jsonl")
    return {name: path for name, path in (("out", args.out), ("drawn", drawn)) if path}


class Outputs:
    """A result file or standard output, a rendering, and a window."""

    def __init__(self, args: Namespace, fps: float, marks: dict[str, list[int]]) -> None:
        self._args, self._fps, self._marks, self._paint = args, fps, marks, Painter()
        self._journals: dict[str, Journal] = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Open everything. At the end the rendering appears, and the journals stay drafts."""
        args, self._write, self._window = self._args, None, None
        with ExitStack() as stack:
            for name, path in journal_paths(args).items():
                journal = Journal(path, self._marks.get(name))
                self._journals[name] = stack.enter_context(closing(journal))
            if "drawn" in self._marks:
                lines = stack.enter_context(draft_of(journal_paths(args)["drawn"]).open("rb"))
                self._drawn = results.decode(lines)
            if args.render:
                discard_drafts(args.render)
                self._write = stack.enter_context(write_video(args.render, self._fps))
            if args.show:
                self._window = stack.enter_context(closing(Window()))
            yield

    def emit(self, index: int, frame: np.ndarray, tracks: Tracks) -> bool:
        """Take one frame. Return False once nobody is watching or reading."""
        for name, journal in self._journals.items():
            journal.write(index, tracks[tracks.visible] if name == "drawn" else tracks)
        if not (self._write or self._window):
            return bool(self._journals) or _print(index, tracks)
        image = self._paint(frame, tracks)
        if self._write:
            self._write(image)
        return self._window.show(image) if self._window else True

    def repeat(self, frame: np.ndarray) -> None:
        """Take the next of the frames that were tracked before the checkpoint."""
        if self._write:
            self._write(self._paint(frame, next(self._drawn)))

    def marks(self) -> dict[str, list[int]]:
        """Put the journals on the disk, and return where they stand."""
        return {name: journal.mark() for name, journal in self._journals.items()}

    def discard(self) -> None:
        """Delete the journals of a run that failed at its first frame."""
        for name, path in journal_paths(self._args).items():
            self._journals[name].close()
            draft_of(path).unlink()

    def finish(self) -> None:
        """Give the closed result file its real name."""
        paths = journal_paths(self._args)
        if "out" in paths:
            draft_of(paths["out"]).replace(paths["out"])
        if "drawn" in paths:
            draft_of(paths["drawn"]).unlink()


def _print(index: int, tracks: Tracks) -> bool:
    start = b"" if index else results.header(".csv")
    try:
        sys.stdout.buffer.write(start + results.encode(".csv", index, tracks))
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # as after `| head`; Python flushes once more as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True
