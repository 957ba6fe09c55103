"""Check that a long run stays flat, and that many streams cost little more than one.

Exits with 1 if the last tenth of the run takes over 1.25 times the time of the second, if memory
grows by over 5% between them, or if 16 streams x 10 targets take over 1.25 times 1 x 160.
"""

import argparse
import resource
import sys
import time

import numpy as np
import torch

from gputrack import Tracker, methods

WIDTH, HEIGHT, SIZE = 640, 480, (24, 40)
LANES, LIFE, PAUSE = 10, 100, 20
SLOWER, LARGER = 1.25, 1.05


def scene(step: int, lanes: np.ndarray, ground: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw a frame in which each lane's walker appears, walks, vanishes and is replaced."""
    frame, boxes = ground.copy(), []
    for lane in lanes.tolist():
        generation, age = divmod(step + 13 * lane, LIFE + PAUSE)
        if age < LIFE:
            rng = np.random.default_rng([lane, generation])
            x, y = int(rng.integers(WIDTH - 2 * LIFE - SIZE[0])) + 2 * age, 4 + 47 * (lane % LANES)
            look = rng.integers(0, 256, (5, 3, 3), np.uint8).repeat(8, 0).repeat(8, 1)
            frame[y : y + SIZE[1], x : x + SIZE[0]] = look
            boxes.append([x, y, x + SIZE[0], y + SIZE[1]])
    return frame, np.array(boxes, np.float32)


def texture(seed: int) -> np.ndarray:
    shape = (HEIGHT // 8, WIDTH // 8, 3)
    return np.random.default_rng(seed).integers(70, 150, shape, np.uint8).repeat(8, 0).repeat(8, 1)


def timed(tracker: Tracker, frame: object, detections: object = None) -> float:
    """Return the milliseconds of one update."""
    start = time.perf_counter()
    tracker.update(frame, detections)
    if tracker.device.type == "cuda":
        torch.cuda.synchronize(tracker.device)
    return (time.perf_counter() - start) * 1e3


def megabytes(device: torch.device) -> float:
    """Return the peak memory so far: the process's, plus the device's."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return (peak + (torch.cuda.max_memory_allocated(device) if device.type == "cuda" else 0)) / 1e6


def long_run(tracker: Tracker, frames: int, every: int) -> bool:
    ground, lanes, tenths = texture(0), np.arange(LANES), []
    print("frames  ms a step  peak MB  live targets  newest id")
    for steps in np.array_split(np.arange(frames), 10):
        times = []
        for step in steps.tolist():
            frame, boxes = scene(step, lanes, ground)
            times.append(timed(tracker, frame, None if step % every else boxes))
        tenths.append((float(np.mean(times)), megabytes(tracker.device)))
        ids = tracker.tracks.ids
        print(
            f"{steps[-1] + 1:6} {tenths[-1][0]:10.2f} {tenths[-1][1]:8.0f} "
            f"{len(ids):13} {int(ids.max()):10}",
            flush=True,
        )
    slower, larger = np.divide(tenths[-1], tenths[1])
    print(f"last tenth / second tenth: time {slower:.2f}, memory {larger:.3f}")
    return bool(slower <= SLOWER and larger <= LARGER)


def streams(method: str, device: str, steps: int, every: int) -> bool:
    """Time 16 pictures of 10 targets as 16 streams, and as one mosaic of the same pixels."""
    tiles = [texture(seed) for seed in range(16)]
    corners = np.array([[40 + 120 * (n % 5), 100 + 200 * (n // 5)] for n in range(10)])
    boxes = np.hstack([corners, np.add(corners, SIZE)]).astype(np.float32)
    mosaic = np.vstack([np.hstack(tiles[row : row + 4]) for row in range(0, 16, 4)])
    spread = np.vstack(
        [boxes + np.tile([WIDTH * (n % 4), HEIGHT * (n // 4)], 2) for n in range(16)]
    )
    many, one = (Tracker(method, device=device) for _ in range(2))
    for stream, tile in enumerate(tiles):
        many.add(tile, boxes, stream=stream)
    one.add(mosaic, spread)
    # In turns, so that a busy machine slows both alike.
    times = np.array(
        [
            (
                timed(many, tiles, None if step % every else [boxes] * 16),
                timed(one, mosaic, None if step % every else spread),
            )
            for step in range(steps + 1)
        ]
    )
    passed, due = True, np.arange(1, steps + 1) % every == 0
    for name, rows in (("without detections", ~due), ("with detections", due)):
        if rows.any():
            ours, single = np.median(times[1:][rows], 0)
            print(
                f"{name}: 16 x 10 {ours:.1f} ms, 1 x 160 {single:.1f} ms, ratio {ours / single:.2f}"
            )
            passed &= bool(ours <= SLOWER * single)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=methods.NAMES, default=Tracker().recipe.name)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--frames", type=int, default=20_000, help="of the long run")
    parser.add_argument("--steps", type=int, default=100, help="of the comparison of streams")
    parser.add_argument("--every", type=int, default=5, help="frames between detections")
    options = parser.parse_args()
    if min(options.frames, options.steps) < 10 or options.every < 1:
        parser.error("--frames and --steps must be at least 10, and --every at least 1")
    flat = long_run(Tracker(options.method, device=options.device), options.frames, options.every)
    batched = streams(options.method, options.device, options.steps, options.every)
    sys.exit(0 if flat and batched else 1)


if __name__ == "__main__":
    main()
