"""Make the docs' figures again: python -m scripts.figures DATA [--only PART ...]

DATA holds `single/` (OTB or VOT layout) and `multi/` (MOTChallenge layout, with Faster R-CNN's
detections in det/frcnn.txt). Run the timed parts on an idle machine. `speed` includes OpenCV's
trackers where a contrib wheel is installed. `picture` overwrites docs/demo.jpg.
"""

import argparse
import subprocess
import sys
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from gputrack import Tracker, methods
from gputrack.evaluation import timing
from gputrack.evaluation.sequences import find_clips
from gputrack.io.video import open_video
from scripts.accuracy import ablation, accuracy, detections, papers

# Each is a module's arguments to `python -m`.
COMMANDS = {
    "claims": "scripts.paper_claims --data {data}/single",
    "operations": "scripts.op_counts",
    "soak": "scripts.soak",
    "scaling": "scripts.scaling",
    "hour": "scripts.long_video",
    "ray": "scripts.ray_speedup",
}


def speed(data: Path) -> None:
    frames = list(islice(find_clips(data / "multi", "MOT16-09")[0].frames()[0], 34))
    corners = np.random.default_rng(0).uniform(50, (1770, 930), (1000, 2))
    boxes = np.hstack([corners, np.add(corners, (48, 96))])
    cases = [(name, 100) for name in methods.NAMES]
    for name, count in [*cases, ("hybrid", 1), ("hybrid", 1000), ("color_pf", 1000)]:
        print(name, count, timing.time_tracker(Tracker(name), frames, boxes[:count]), flush=True)
    peers = timing.peers()
    for name, count, length in (("MOSSE", 100, 34), ("CSRT", 1, 34), ("CSRT", 100, 7)):
        if name in peers:
            print(name, count, timing.time_peer(peers[name], frames[:length], boxes[:count]))


def picture(data: Path) -> None:
    with TemporaryDirectory() as folder:
        video = Path(folder, "demo.mp4")
        subprocess.run([sys.executable, "-m", "gputrack", "demo", "--render", video], check=True)
        ((frame, _),) = islice(open_video(video), 62, 63)
    Image.fromarray(frame).save(Path(__file__).parents[1] / "docs/demo.jpg", quality=85)


def main() -> None:
    own = {f.__name__: f for f in (accuracy, ablation, papers, detections, speed, picture)}
    parts = [*own, *COMMANDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    for part in args.only:
        if part in own:
            own[part](args.data)
        else:
            words = [word.format(data=args.data) for word in COMMANDS[part].split()]
            subprocess.run([sys.executable, "-m", *words], check=True)


if __name__ == "__main__":
    main()
