"""Measure the drops and the latency of `gputrack watch` on RTSP cameras on loopback.

Each camera sends H.264 of 640x360 at 10 fps, with 10 targets, and a detector that costs nothing
runs on one frame in five. The latency is from a frame's arrival until its lines are read from the
command's output. Exits with 1 unless both usual loads drop under 5% of frames and give 99% of
results within 300 ms, and a load of at least twice what is tracked keeps the lag under a second.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from scripts import fake_cameras
from scripts.fake_cameras import LOOP, Footage, RtspCameras

FOOTAGE, FPS, SETTLE = Footage((640, 360), 10, brisk=True), 10, 3


def detect(images: list[np.ndarray]) -> list[np.ndarray]:
    """Also note each picture's age by its bar code, which no buffer on the way can hide."""
    now = time.time()
    with open(os.environ["AGES"], "a") as file:
        for image in images:
            print(now, (now - fake_cameras.read_code(image)[0] / FPS) % (LOOP / FPS), file=file)
    return fake_cameras.detect(images)


def measure(method: str, count: int, seconds: float, ages: Path) -> dict[str, float]:
    """Watch `count` cameras for `seconds`, from shortly after all of them have targets."""
    command = [sys.executable, "-m", "gputrack", "watch", "--method", method, "--every", "5"]
    command += ["--detector", "scripts.camera_latency:detect", "--duration", str(seconds + 60)]
    seen, lags, visible, start, used = set(), {}, 0, np.inf, None
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        RtspCameras(FOOTAGE, count, FPS, key_every=16) as server,
        subprocess.Popen(
            command + server.urls, env=os.environ | {"AGES": str(ages)}, **pipes
        ) as run,
    ):
        processes = [psutil.Process(pid) for pid in (run.pid, server.process.pid)]
        for row in map(json.loads, run.stdout):
            now = time.time()
            seen.add(row["stream"])
            start = min(start, now + SETTLE) if len(seen) == count else start
            if used is None and now >= start:
                used = [sum(process.cpu_times()[:2]) for process in processes]
            if start <= row["time"] < start + seconds:
                lags[row["stream"], row["frame"]] = now - row["time"]
                visible += row["status"] == "TRACKING"
            if now > start + seconds + 2:
                cpu = np.subtract([sum(p.cpu_times()[:2]) for p in processes], used) / (now - start)
                run.terminate()
                run.communicate()
                break
        else:
            sys.exit(f"the run ended early:\n{run.stderr.read().decode()}")
    lag, noted = 1000 * np.array(list(lags.values())), np.loadtxt(ages)
    return {
        "dropped": max(100 * (1 - len(lags) / (count * FPS * seconds)), 0),
        "median": np.median(lag),
        "p99": np.percentile(lag, 99),
        "most": lag.max(),
        "age": 1000 * noted[noted[:, 0] >= start, 1].max(),
        "targets": visible / len(lags),
        "cores": cpu[0],
        "server": cpu[1],
    }


def report(method: str, count: int, seconds: float) -> dict[str, float]:
    """Measure one load, and print its row."""
    with tempfile.TemporaryDirectory() as folder:
        got = measure(method, count, seconds, Path(folder, "ages"))
    times = " | ".join(f"{got[name]:.0f} ms" for name in ("median", "p99", "most", "age"))
    cores = f"{got['cores']:.2f}, and {got['server']:.2f} for the server"
    print(f"| {count}, `{method}` | {got['dropped']:.1f}% | {times} | {cores} |", flush=True)
    return got


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="measured for each load")
    seconds = parser.parse_args().seconds
    print("| Cameras | Dropped | Median latency | 99% within | Longest | Oldest picture | Cores |")
    print("| --- " * 7 + "|")
    usual = {load: report(*load, seconds) for load in [("hybrid", 8), ("fast", 16)]}
    # Twice the load that a machine bears is the load of which it drops half.
    count = 16
    while (overload := report("hybrid", count, seconds))["dropped"] < 50:
        count += 8
    faults = {"a second behind under overload": max(overload["most"], overload["age"]) >= 1000}
    for (method, cameras), got in (usual | {("hybrid", count): overload}).items():
        faults[f"{cameras} cameras, {method}: under 9 targets were visible"] = got["targets"] < 9
    for (method, cameras), got in usual.items():
        faults[f"{cameras} cameras, {method}: too many drops"] = got["dropped"] >= 5
        faults[f"{cameras} cameras, {method}: too late"] = got["p99"] > 300
    failed = [text for text, found in faults.items() if found]
    print(*failed or ["All bounds hold."], sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
