"""The default method must not get worse, on generated scenes and on real footage."""

import numpy as np
import pytest
import torch

import gputrack
from gputrack import Status, cues, filters, scenes
from gputrack.io.annotations import read_truth
from tests.core.world import enclosing


def run(source, first, device):
    return list(gputrack.track(source, first, device=device))


def overlaps(history, truth):
    return scenes.overlap(torch.stack([tracks.boxes for tracks in history]), truth)


@pytest.mark.parametrize("name", ["occlusion", "twins", "zoom", "jerk", "comeback", "bounce"])
def test_ends_on_its_targets(name, device):
    scene = getattr(scenes, name)()
    history = run(scene, scene.boxes[0], device)
    assert overlaps(history, scene.boxes)[-3:].min() > 0.6
    assert history[-1].visible.all()


def test_says_when_a_target_is_hidden(device):
    scene = scenes.occlusion()
    history = run(scene, scene.boxes[0], device)
    hidden = [t for t, share in zip(history, scene.visible[:, 0], strict=True) if share == 0]
    assert hidden[-1].status[0] != Status.TRACKING
    assert hidden[-1].scores[0] < 0.5 < history[5].scores[0]


def walk(y, frames=80):
    x = 60 + 2.5 * np.arange(frames)
    return np.stack(np.broadcast_arrays(x - 15, y - 20, x + 15, y + 20), -1)


@pytest.mark.parametrize("gap", [44, 48, 54, 62, 76])
@pytest.mark.parametrize("seed", range(2))
def test_does_not_settle_on_a_twin_that_walked_beside_it(gap, seed, device):
    """From a gap of 54 pixels on, the twin is outside the target's own window."""
    pair, wall = np.stack([walk(100), walk(100 + gap)], 1), [[130, 0, 175, 122]]
    scene = scenes.Scene(pair, seed=seed, looks=(0, 0), occluders=wall)
    assert overlaps(run(scene, scene.boxes[0, :1], device), scene.boxes[:, :1])[-1] > 0.6


def test_follows_a_grey_target(device):
    scene = scenes.bounce()
    grey = [frame.mean(2).astype(np.uint8) for frame in scene]
    assert overlaps(run(grey, scene.boxes[0], device), scene.boxes).min() > 0.6


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_does_not_overshoot_a_quick_bounce(method, device):
    scene = scenes.bounce(frames=40)
    history = list(gputrack.track(scene, scene.boxes[0], method=method, device=device))
    assert overlaps(history, scene.boxes).min() > 0.7


@pytest.mark.parametrize(("degrees", "least"), [((40, 40), 0.9), ((0, 60), 0.6), ((0, 180), 0.45)])
def test_follows_a_rotated_target(degrees, least, device):
    """A first box that hugs the target goes on hugging it. Any other keeps its size."""
    angles = np.radians(np.linspace(*degrees, 80))[:, None]
    scene = scenes.Scene(walk(120)[:, None], angles=angles)
    truth = scene.boxes if degrees[0] else enclosing(scene.boxes, angles)
    assert overlaps(run(scene, scene.boxes[0], device), truth).min() > least


def test_keeps_a_target_that_jumps_its_own_width(device):
    scene = scenes.Scene([[[60, 100, 100, 140]]] * 5 + [[[104, 100, 144, 140]]])
    history = run(scene, scene.boxes[0], device)
    assert overlaps(history, scene.boxes)[-1] > 0.9
    assert history[-1].scores[0] > 0.9


def test_flow_proposes_where_the_filter_cannot_reach(device):
    """The window ends 14 pixels beyond the box, and there is no search."""
    scene = scenes.Scene([[[60, 100, 100, 140]]] + [[[76, 100, 116, 140]]] * 2)
    narrow = (cues.Correlation(padding=0.5, sharpness=1), cues.OpticalFlow(sharpness=20))
    tracker = gputrack.Tracker(
        gputrack.Recipe(filter=filters.Hypotheses(prior=0), cues=narrow), device=device, windows=0
    )
    tracker.add(scene[0], scene.boxes[0])
    assert scenes.overlap(tracker.update(scene[1]).boxes, scene.boxes[1]) > 0.9


@pytest.mark.parametrize("box", [(60, 60, 68, 68), (4, 4, 316, 236), (100, 20, 104, 200)])
def test_still_targets_of_any_shape_stay_put(box, device):
    scene = scenes.Scene([[box]] * 20)
    assert overlaps(run(scene, scene.boxes[0], device), scene.boxes).min() > 0.7


@pytest.mark.parametrize(("name", "least"), [("Deer", 0.68), ("Jogging-1", 0.58), ("Couple", 0.6)])
def test_real_footage(name, least, data, device):
    folder = data / "single" / name
    truth = read_truth(folder / "groundtruth_rect.txt")
    history = run(folder / "video.mp4", truth[:1], device)[: len(truth)]
    assert overlaps(history, truth[:, None]).mean() > least
