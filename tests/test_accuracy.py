"""The default method must not get worse, on generated scenes and on real footage."""

import pytest
import torch

import gputrack
from gputrack import Status, scenes
from gputrack.io.annotations import read_truth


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
