"""The calls of all `fused` functions in a real run."""

import sys
from functools import cache

import numpy as np

import gputrack
from gputrack import scenes
from gputrack.ops import dispatch
from gputrack.ops.fusing import fused

_WRAPPER = fused(print).__code__


@cache
def recorded():
    """Definition -> its arguments in each call, as targets cross, hide, jump and are detected."""
    calls = {}

    def note(frame, event, _):
        if event == "call" and frame.f_code is _WRAPPER and dispatch.backend() == "numba":
            own = frame.f_locals
            calls.setdefault(own["definition"], []).append((own["args"], own["kwargs"]))

    scene = scenes.crowd(6, frames=14)
    frames, boxes = [np.array(frame) for frame in scene], np.asarray(scene.boxes)
    ensemble = gputrack.methods.get("siamese").ensemble
    tracker = gputrack.Tracker("hybrid", device="cpu", backend="numba", ensemble=ensemble)
    tracker.add(frames[0], boxes[0, :4])
    for step, frame in enumerate(frames[1:], 1):
        shift = 60 * (step > 8)
        frame = np.roll(frame, shift, 0)
        frame[:, : frame.shape[1] // 2 * (5 < step <= 8)] = 90
        found = np.c_[boxes[step] + (0, shift, 0, shift), np.full(6, 0.9), np.arange(6) % 2]
        # The first steps compile, which is slow under a profiler.
        sys.setprofile(note if step > 3 else None)
        try:
            tracker.update(frame, found[step % 2 :] if step in (2, 5, 12) else None)
        finally:
            sys.setprofile(None)
    return calls
