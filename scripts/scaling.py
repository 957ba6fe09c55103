"""Measure time and memory at a usual size and at ten times that, and the cost of decoding.

Each case runs in a new process, on one core. Memory is the peak above the level after a small
warm-up. Exits with 1 if ten times the size takes over 15 times the time or the memory. Linux only.
"""

import argparse
import multiprocessing
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from gputrack import Recipe, Tracker, scenes
from gputrack.cues import ColorHistogram
from gputrack.filters import ParticleFilter
from gputrack.io.annotations import read_mot
from gputrack.io.encoding import write_video
from gputrack.io.video import open_video

USUAL = {"pixels": 1920 * 1080, "targets": 100, "particles": 200, "bins": 512, "rows": 20_000}
STEPS, STEEPEST = 5, 15
NOISE = 2.0  # MB; less is the allocator's slack


def tracking(kind: str, size: int) -> Callable[[], None]:
    """Return a job that starts targets and takes some steps, with `size` in place of the usual."""
    sizes = USUAL | {kind: size}
    height = round((sizes["pixels"] * 9 / 16) ** 0.5)
    rng, width = np.random.default_rng(0), height * 16 // 9
    frame = rng.integers(0, 256, (height, width, 3), np.uint8)
    corners = rng.uniform(0, 0.9, (sizes["targets"], 2)) * (width, height)
    boxes = np.hstack([corners, corners + np.array([0.03, 0.06]) * height])
    side = round(sizes["bins"] ** (1 / 3))
    cue = ColorHistogram(bins=(side, side, round(sizes["bins"] / side**2)))
    particles = Recipe(filter=ParticleFilter(particles=sizes["particles"]), cues=[cue])

    def job() -> None:
        tracker = Tracker(particles if kind in ("particles", "bins") else "hybrid", device="cpu")
        tracker.add(frame, boxes)
        for _ in range(STEPS):
            tracker.update(frame)

    return job


def reading(path: Path, rows: int) -> Callable[[], object]:
    with path.open("w") as file:
        file.writelines(
            f"{k // 20 + 1},-1,{k % 900}.5,80,40,90,0.9,-1,-1,-1\n" for k in range(rows)
        )
    return lambda: read_mot(path)


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(kind: str, size: int, folder: Path) -> tuple[float, float]:
    """Return the milliseconds and the megabytes of one job."""
    for count in (max(USUAL[kind] // 100, 1), size):  # the first loads the kernels
        job = reading(folder / "det.txt", count) if kind == "rows" else tracking(kind, count)
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        before, began = megabytes("VmRSS"), time.perf_counter()
        job()
    return (time.perf_counter() - began) * 1e3, megabytes("VmHWM") - before


def decoding(video: Path) -> None:
    began, frames = time.process_time(), 0
    for frame, _ in open_video(video):
        frames, (height, width, _) = frames + 1, frame.shape
    cost = (time.process_time() - began) / frames * 1e3
    print(f"decoding {video.name}, {width}x{height}, to RGB: {cost:.1f} ms of CPU a frame")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*USUAL, "decoding"])
    parser.add_argument("--share", type=float, default=1, help="of the usual sizes, for a trial")
    parser.add_argument("--video", type=Path, help="to decode (default: generated 1080p H.264)")
    args = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    torch.set_num_threads(1)
    chosen, steep = args.only or [*USUAL, "decoding"], False
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in filter(USUAL.__contains__, chosen):
            usual, costs = max(round(USUAL[kind] * args.share), 1), []
            for size in (usual, 10 * usual):
                with multiprocessing.get_context("fork").Pool(1) as pool:
                    costs.append(pool.apply(measure, (kind, size, folder)))
            (ms, mb), (more_ms, more_mb) = costs
            steep |= more_ms > STEEPEST * ms or more_mb > STEEPEST * max(mb, NOISE)
            print(
                f"{kind} {usual:,} -> {10 * usual:,}: {ms:.0f} -> {more_ms:.0f} ms "
                f"(x{more_ms / ms:.1f}), {mb:.0f} -> {more_mb:.0f} MB",
                flush=True,
            )
        if "decoding" in chosen:
            if not (video := args.video):
                frame = next(iter(scenes.crowd(20, 2, (1920, 1080))))
                with write_video(video := folder / "pan.mp4", 30) as write:
                    for shift in range(max(round(90 * args.share), 2)):
                        write(np.roll(frame, 3 * shift, 1))
            decoding(video)
    sys.exit(int(steep))


if __name__ == "__main__":
    main()
