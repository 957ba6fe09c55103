"""The accuracy figures of docs/benchmarks.md. `scripts.figures` runs them."""

from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
from scipy.stats import mannwhitneyu

from gputrack import Recipe, Tracker, methods
from gputrack.evaluation import evaluate
from gputrack.evaluation.metrics import OVERLAPS
from gputrack.evaluation.sequences import Clip, find_clips
from gputrack.scenes import overlap

CHECK_SET = ("Couple", "Deer", "Football1", "Jogging-2", "Woman", "boat1", "wakeboard7", "ball1")


def together(clips: list[Clip], recipe: Recipe, seed: int) -> np.ndarray:
    """Run single-target clips as streams of one tracker; return boxes and scores [F, clips, 5]."""
    sources, rates = zip(*(clip.frames() for clip in clips), strict=True)
    tracker, answers = Tracker(recipe, seed=seed), []
    for index, frames in enumerate(zip_longest(*sources)):
        times = [None if f is None else index / r for f, r in zip(frames, rates, strict=True)]
        tracks = tracker.update(list(frames), timestamp=times)
        rows = np.ones((len(clips), 5))
        rows[tracks.streams.cpu()] = np.column_stack([tracks.boxes.cpu(), tracks.scores.cpu()])
        if not index:
            for stream, clip in enumerate(clips):
                rows[stream, :4] = clip.truth[0, 2:6]
                tracker.add(frames[stream], clip.truth[:1, 2:6], stream=stream)
        answers.append(rows)
    return np.stack(answers)


def measure(data: Path, title: str, recipe: Recipe, seed: int) -> None:
    """Print success AUC on single, its check set and follow, and the score's ROC area."""
    clips = find_clips(data / "single", "")
    answers, areas, pairs = together(clips, recipe, seed), {}, []
    for stream, clip in enumerate(clips):
        rows = answers[clip.truth[:, 0].astype(int), stream]
        overlaps = overlap(rows[:, :4], clip.truth[:, 2:6])
        areas[clip.name] = (overlaps[:, None] > OVERLAPS).mean()
        pairs.append(np.stack([overlaps, rows[:, 4]])[:, 1:])
    overlaps, scores = np.concatenate(pairs, 1)
    on, off = scores[overlaps > 0.5], scores[overlaps < 0.1]
    follow = evaluate(data / "multi", recipe, follow=True, seed=seed, progress=False)
    figures = {
        "single": np.mean(list(areas.values())),
        "check set": np.mean([area for name, area in areas.items() if name.endswith(CHECK_SET)]),
        "ROC": mannwhitneyu(on, off).statistic / (len(on) * len(off)),
        "follow": follow.mean[recipe.name]["AUC"],
    }
    print(title, *(f"{k}={v:.3f}" for k, v in figures.items()), sep="\t", flush=True)


def accuracy(data: Path) -> None:
    for name in ("hybrid", "fast"):
        for seed in range(3):
            measure(data, f"{name}, seed {seed}", methods.get(name), seed)


def ablation(data: Path) -> None:
    hybrid = methods.get("hybrid")
    correlation, surroundings, shape = hybrid.cues
    without = {
        "the motion prior": hybrid.with_settings(prior=0),
        "Shape": replace(hybrid, cues=(correlation, surroundings)),
        "the search": hybrid.with_settings(windows=0),
        "the slow filter": hybrid.with_settings(memory=0),
        "Surroundings": replace(hybrid, cues=(correlation, shape)),
        "exclusion": hybrid.with_settings(exclusion=0),
        "look-alikes": hybrid.with_settings(lookalikes=0),
    }
    for name, recipe in without.items():
        measure(data, f"without {name}", recipe, 0)


def papers(data: Path) -> None:
    names = [name for name in methods.NAMES if name not in ("hybrid", "fast")]
    groups = {"OTB": "^[A-Z]", "faces": "David|FaceOcc1|Girl|Soccer", "others": "^[a-z]"}
    for group, only in groups.items():
        for name, scores in evaluate(data / "single", names, only=only).mean.items():
            print(name, f"{group}={scores['AUC']:.3f}", sep="\t", flush=True)


def detections(data: Path) -> None:
    having = "|".join(path.parts[-3] for path in data.glob("multi/*/det/frcnn.txt"))
    for every in (1, 5, 10):
        report = evaluate(data / "multi", only=having, detections="det/frcnn.txt", every=every)
        print(f"every {every}", report, sep="\n", flush=True)
