"""A file of detections, replayed as if the detector ran."""

import math
import warnings

import numpy as np

from gputrack.io.annotations import read_mot
from gputrack.io.text import File

# This many frames with detections, all a multiple of one step apart, are no coincidence.
_REGULAR = 8
# The lowest rank's score: a third of the ranks then lie under the default `confident`.
_LOWEST = 0.4


class Replay:
    """Gives a file's detections on one frame in `every`, with scores in 0..1."""

    def __init__(self, path: File, every: int = 1) -> None:
        rows = read_mot(path)
        self._rows = rows = rows[np.argsort(rows[:, 0], kind="stable")]
        self._frames, scores = rows[:, 0].astype(np.int64), rows[:, 6]
        if not len(rows):
            warnings.warn(f"{path} holds no detections", stacklevel=2)
        elif scores.min() < 0 or scores.max() > 1:
            # MOTChallenge's own files hold an SVM's margins, of which only the order has meaning.
            warnings.warn(
                f"{path} has scores from {scores.min():g} to {scores.max():g}, not 0..1; "
                "their ranks are used, and the lowest third start no target",
                stacklevel=2,
            )
            ranks = np.searchsorted(np.sort(scores), scores, "right") / len(scores)
            rows[:, 6] = _LOWEST + (1 - _LOWEST) * ranks
        # A detector that was run on one frame in N has not missed anything in between.
        gaps = np.diff(np.unique(self._frames))
        step = int(np.gcd.reduce(gaps)) if len(gaps) + 1 >= _REGULAR else 1
        self._first = int(self._frames[0]) % step if len(rows) else 0
        self._every = step * math.ceil(every / step)

    def __call__(self, frame: int) -> np.ndarray | None:
        """Return the detections [D, 5] of a frame counted from 0, or None between runs."""
        if (frame - self._first) % self._every:
            return None
        first, last = np.searchsorted(self._frames, [frame, frame + 1])
        return self._rows[first:last, 2:].astype(np.float32)
