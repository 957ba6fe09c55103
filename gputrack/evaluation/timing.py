"""Time trackers on a generated scene."""

import time
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

import numpy as np
import torch

from gputrack.scenes import Scene
from gputrack.tracker import Tracker

WARM_UP = 3
_BOX = (48, 96)
_PEERS = ("CSRT", "KCF", "MOSSE", "MedianFlow")
Frames = Sequence[np.ndarray]


def footage(targets: int, frames: int, size: tuple[int, int]) -> tuple[Frames, np.ndarray]:
    """Return drifting sprites, for the start, the warm-up and `frames` more, and their boxes."""
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 1, (targets, 2)) * np.subtract(size, _BOX).clip(0)
    steps = np.arange(1 + WARM_UP + frames)[:, None, None]
    corners = start + rng.uniform(-1.5, 1.5, (targets, 2)) * steps
    scene = Scene(np.concatenate([corners, corners + _BOX], -1), size)
    return list(scene), scene.boxes[0]


def time_tracker(tracker: Tracker, frames: Frames, boxes: np.ndarray) -> dict[str, float]:
    """Return the median `update` in ms, with the frame's upload and the wait for the device.

    On CUDA, also the part of it that the host took to issue the work, and the peak memory.
    """
    device, issued = tracker.device, []

    def step(frame: np.ndarray) -> None:
        begun = time.perf_counter()
        tracker.update(frame)
        issued.append(time.perf_counter() - begun)
        if device.type == "cuda":
            torch.cuda.synchronize(device)

    tracker.add(frames[0], boxes)
    if device.type != "cuda":
        return {"ms": _median_ms(step, frames)}
    torch.cuda.reset_peak_memory_stats(device)
    return {
        "ms": _median_ms(step, frames),
        "host ms": median(issued[WARM_UP:]) * 1e3,
        "peak MB": torch.cuda.max_memory_allocated(device) / 1e6,
    }


def peers() -> dict[str, Callable[[], Any]]:
    """Return the makers of OpenCV's trackers, which only its contrib wheels have."""
    try:
        import cv2
    except ImportError:
        return {}
    return {
        name: make
        for name in _PEERS
        for home in (getattr(cv2, "legacy", None), cv2)
        if (make := getattr(home, f"Tracker{name}_create", None))
    }


def time_peer(make: Callable[[], Any], frames: Frames, boxes: np.ndarray) -> dict[str, float]:
    """Return the median ms that one OpenCV tracker for each target takes for a frame."""
    frames = [np.ascontiguousarray(frame[..., ::-1]) for frame in frames]
    trackers = [make() for _ in boxes]
    for tracker, (x, y) in zip(trackers, boxes[:, :2].astype(int).tolist(), strict=True):
        tracker.init(frames[0], (x, y, *_BOX))
    return {"ms": _median_ms(lambda frame: [t.update(frame) for t in trackers], frames)}


def _median_ms(step: Callable[[np.ndarray], Any], frames: Frames) -> float:
    times = []
    for frame in frames[1:]:
        begun = time.perf_counter()
        step(frame)
        times.append(time.perf_counter() - begun)
    return median(times[WARM_UP:]) * 1e3
