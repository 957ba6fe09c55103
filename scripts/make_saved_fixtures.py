"""Write tests/core/saved/METHOD.gputrack for each method that has no such file yet.

Every later release must open these files, so one that exists is never written again.
An argument names another folder to write to.
"""

import sys
from pathlib import Path

from gputrack import Tracker, methods

ROOT = Path(__file__).resolve().parents[1]
STEPS = 3


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.core.world import draw, pair

    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "tests/core/saved"
    folder.mkdir(exist_ok=True)
    for method in methods.NAMES:
        path = folder / f"{method}.gputrack"
        if path.exists():
            continue
        tracker = Tracker(method, device="cpu")
        tracker.add(draw(pair(0)), pair(0)[0], labels="left")
        for step in range(1, STEPS + 1):
            tracks = tracker.update(draw(pair(step)))
        tracker.save(path, {"step": STEPS, "boxes": tracks.boxes.tolist()})
        print(f"{path}: {path.stat().st_size} bytes")


if __name__ == "__main__":
    main()
