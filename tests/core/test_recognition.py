"""Knowing a target by its recent views."""

import numpy as np
import pytest
import torch

import gputrack
from gputrack import cues, scenes
from gputrack.filters import exclusion
from tests.core.world import box
from tests.ops.support import frames_of, tensor

RED, BLUE = (200, 40, 40), (40, 40, 200)


def test_the_recent_views_follow_a_new_colour_and_the_gallery_does_not(device):
    red, blue = (frames_of([np.full((60, 60, 3), c, np.uint8)], [0], device) for c in (RED, BLUE))
    cue, boxes = cues.Identity(), tensor([box(10, 10, 30, 40)], device)
    model, one, usual = cue.start(red, boxes), tensor([1], device), 0.8
    for views in range(30):
        # Each view replaces 4% of the average, and the two colours share no bin.
        expected = (1 - 0.96**views) ** 0.5
        found = cue.similarity(model, blue, boxes)[0, 1].item()
        assert found == pytest.approx(expected, abs=1e-4)
        assert model["recent_usual"].item() == pytest.approx(usual, abs=1e-4)
        model, usual = cue.adapt(model, blue, boxes, one), 0.9 * usual + 0.1 * expected
    assert cue.similarity(model, blue, boxes)[0, 0].item() == 0


@pytest.mark.parametrize("seed", range(5))
def test_proximity_falls_with_the_gap_to_the_nearest_present_box(seed, device):
    rng = np.random.default_rng(seed)
    places = np.hstack([rng.uniform(0, 300, (8, 2)), rng.uniform(15, 45, (8, 2))])
    present, expected = rng.random(8) < 0.7, []
    for row, (x, y, w, h) in enumerate(places):
        gaps = [
            np.hypot(max(u - x - w, x - u - p, 0), max(v - y - h, y - v - q, 0))
            for other, (u, v, p, q) in enumerate(places)
            if other != row and present[other]
        ]
        expected.append(np.interp(min(gaps) / (w * h) ** 0.5, [1.5, 3], [1, 0]))
    # Each asks itself too, and a row past the last.
    others = torch.arange(9, device=device).expand(8, 9)
    boxes = tensor([box(*place) for place in places], device)
    crowd = exclusion.crowd(boxes, torch.tensor(present, device=device), others, boxes[:, 0] * 0)
    assert crowd.proximity.tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_a_change_of_colours_costs_a_match_only_beside_another_target(method, device):
    places = np.array([box(40, 40, 30, 40), box(95, 40, 30, 40), box(260, 40, 30, 40)])
    frame = scenes.Scene(places[None], (320, 120))[0]

    def match(rows, gain):
        tracker = gputrack.Tracker(method, device=device)
        tracker.add(frame, places[rows])
        for _ in range(20):
            tracker.update(frame)
        tracker.update((frame * gain).astype(np.uint8))
        return tracker.state_dict()["targets.filter.matches"][0, 0].item()

    assert match([0, 1], 1) == pytest.approx(match([0], 1), rel=0.11)
    assert match([0, 1], 0.8) < 0.7 * match([0], 0.8)
    assert match([0, 2], 0.8) == pytest.approx(match([0], 0.8), rel=1e-3)


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_the_gallery_knows_a_target_whose_recent_views_show_something_else(method, device):
    path = np.array([[box(10 + 2.5 * step, 35, 30, 50)] for step in range(105)])
    frames = list(scenes.Scene(path, (320, 120), occluders=[[160, 0, 220, 120]]))
    tracker = gputrack.Tracker(method, device=device)
    tracker.add(frames[0], path[0])
    for frame in frames[1:70]:
        tracks = tracker.update(frame)
    assert not tracks.visible.any()
    state = tracker.state_dict()
    tracker.load_state_dict(state | {"targets.cue3.recent": state["targets.cue3.recent"] * 0})
    matches = []
    for frame in frames[70:]:
        tracker.update(frame)
        matches.append(tracker.state_dict()["targets.filter.matches"][0, 0].item())
    assert min(matches[-15:]) > 0.7


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_the_belief_that_makes_a_target_visible_moves_no_box(method, device):
    """The light falls, and then the target passes behind a wall."""
    path = np.array([[box(10 + 2.5 * step, 35, 30, 50)] for step in range(105)])
    light = np.interp(np.arange(len(path)), [5, 25], [1, 0.6])
    frames = list(scenes.Scene(path, (320, 120), occluders=[[160, 0, 220, 120]], light=light))

    def boxes(belief):
        tracker = gputrack.Tracker(method, device=device, believe_above=belief)
        tracker.add(frames[0], path[0])
        return torch.stack([tracker.update(frame).boxes for frame in frames[1:]])

    assert torch.equal(boxes(0.1), boxes(1.0))
