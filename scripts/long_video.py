"""Sample the memory of `gputrack track` over a generated video, an hour long by default.

Targets come and go throughout, and the run writes results and checkpoints. Exits with 1 if the
resident memory in the last tenth of the run is over 5% above that in the second. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import numpy as np

from gputrack import scenes

LOOP, FPS, LARGER = 120, 30, 1.05


def write_loop(path: Path, frames: int) -> None:
    """Repeat the packets of a clip in which two walkers cross an empty picture and leave."""
    x = 3 * np.arange(LOOP)[:, None] - (40, 120)
    y = 0 * x + (15, 70)
    scenes.Scene(np.stack([x, y, x + 24, y + 30], 2), (160, 120)).write(clip := f"{path}.loop.mp4")
    with av.open(path, "w") as out:
        with av.open(clip) as source:
            stream = out.add_stream_from_template(source.streams.video[0])
        for start in range(0, frames, LOOP):
            with av.open(clip) as source:
                for packet in filter(lambda packet: packet.size, source.demux(video=0)):
                    shift = int(start / packet.time_base / FPS)
                    packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
                    packet.stream = stream
                    out.mux(packet)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=3600 * FPS)
    parser.add_argument("--method", default="mean_shift")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_loop(video := Path(folder, "long.mp4"), args.frames)
        command = [sys.executable, "-m", "gputrack", "track", video, "--method", args.method]
        out, samples = Path(folder, "long.txt"), []
        command += ["--detector", "motion", "--every", "5", "--out", out, "--checkpoint"]
        with subprocess.Popen(command) as process:
            while process.poll() is None:
                pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
                if pages and Path(f"{out}.checkpoint").exists():  # so, past the start
                    samples.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
                time.sleep(0.1)
        if process.returncode or len(samples) < 10:
            sys.exit("the run failed, or was too short to sample; try more --frames")
        targets = len(np.unique(np.loadtxt(out, delimiter=",", usecols=1)))
    tenths = [np.median(tenth) for tenth in np.array_split(samples, 10)]
    print(f"{args.frames} frames, {targets} targets; resident MB in each tenth of the run:")
    print(*(f"{size:.1f}" for size in tenths))
    print(f"last tenth / second tenth: {tenths[-1] / tenths[1]:.3f}")
    sys.exit(int(tenths[-1] > LARGER * tenths[1]))


if __name__ == "__main__":
    main()
