"""Measure the docs' figures again: python -m scripts.figures DATA [--only PART ...]

DATA holds `single/` (OTB or VOT layout) and `multi/` (MOTChallenge layout, with Faster R-CNN's
detections in det/frcnn.txt). Run the timed parts on an idle machine.
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from gputrack import Recipe, methods
from gputrack.evaluation import evaluate


def ablations() -> dict[str, Recipe]:
    """`hybrid`, each time without one of its parts."""
    hybrid = methods.get("hybrid")
    correlation, surroundings, shape = hybrid.cues
    return {
        "Surroundings": replace(hybrid, cues=(correlation, shape)),
        "Shape": replace(hybrid, cues=(correlation, surroundings)),
        "slow filter": hybrid.with_settings(memory=0),
        "search": hybrid.with_settings(windows=0),
        "motion prior": hybrid.with_settings(prior=0),
        "look-alikes": hybrid.with_settings(lookalikes=0),
        "exclusion": hybrid.with_settings(exclusion=0),
    }


def show(title: str, folder: Path, recipes: Any, **options: Any) -> None:
    for name, scores in evaluate(folder, recipes, **options).mean.items():
        print(title, name, *(f"{k}={v:.3f}" for k, v in scores.items()), sep="\t", flush=True)


def accuracy(data: Path) -> None:
    show("single", data / "single", methods.NAMES)
    show("follow", data / "multi", ["hybrid", "fast"], follow=True)


def detections(data: Path) -> None:
    having = "|".join(path.parts[-3] for path in data.glob("multi/*/det/frcnn.txt"))
    for every in (1, 5, 10):
        options = {"only": having, "detections": "det/frcnn.txt", "every": every}
        show(f"every {every}", data / "multi", "hybrid", **options)


def ablation(data: Path) -> None:
    show("single without", data / "single", ablations())
    show("follow without", data / "multi", ablations(), follow=True)


def main() -> None:
    scored = {part.__name__: part for part in (accuracy, detections, ablation)}
    commands = {
        "speed": ["gputrack", "bench", "--methods", *methods.NAMES],
        "claims": ["scripts.paper_claims", "--data"],
        "operations": ["scripts.op_counts"],
        "soak": ["scripts.soak"],
    }
    parts = [*scored, *commands]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    commands["claims"].append(str(args.data / "single"))
    for part in args.only:
        if part in scored:
            scored[part](args.data)
        else:
            subprocess.run([sys.executable, "-m", *commands[part]], check=True)


if __name__ == "__main__":
    main()
