"""Telling a target from what is around it: its background, and its neighbours."""

import numpy as np
import pytest
import torch

import gputrack
from gputrack import cues, scenes
from gputrack.filters import exclusion
from tests.core.world import box
from tests.ops.support import frames_of, tensor


def needle(x, y):
    """A thin, dark diagonal that fills a tenth of its box of 40 x 40, on grey."""
    v, u = np.mgrid[:160, :320]
    on = (abs((u - x) - (v - y)) <= 2) & (u >= x) & (u < x + 40) & (v >= y) & (v < y + 40)
    return np.where(on, 20, 130).astype(np.uint8)[..., None].repeat(3, 2)


def test_a_search_by_colour_prefers_a_thin_target_to_a_nearer_empty_place(device):
    cue, first, moved = cues.Foreground(), box(30, 60, 40, 40), box(230, 60, 40, 40)
    model = cue.start(frames_of([needle(30, 60)], [0], device), tensor([first], device))
    probes, costs = tensor([[first, moved]], device), tensor([[0, 0.7]], device)
    frames = frames_of([needle(230, 60)], [0], device)
    blob = cue.search(model["first"], model["colors"], frames, probes, costs)
    assert blob.boxes[0].tolist() == pytest.approx(moved, abs=6)


@pytest.mark.parametrize("seed", range(5))
def test_cover_and_exclusion_count_the_middle_halves_of_two_boxes(seed, device):
    rng = np.random.default_rng(seed)
    boxes = np.array([box(*rng.integers(0, 4, 2) * 4, *rng.integers(4, 9, 2) * 4) for _ in "ab"])
    boxes[1, 3] = boxes[0, 3] + 8
    v, u = np.mgrid[:64, :64] + 0.5
    rear, front = ((abs(u - (a + c) / 2) < (c - a) / 4) & (b < v) & (v < d) for a, b, c, d in boxes)
    expected = pytest.approx([(rear & front).sum() / rear.sum(), 0], abs=1e-6)
    boxes, others = tensor(boxes.tolist(), device), torch.arange(2, device=device).expand(2, 2)
    present = torch.ones(2, dtype=torch.bool, device=device)
    assert exclusion.core_cover(boxes, boxes, present, others).tolist() == expected
    scores = tensor([[-1], [0]], device)
    assert exclusion.taken(boxes[:, None], scores, others)[:, 0].tolist() == expected


def walking_together(seed, apart):
    """Two walkers, 30 pixels wide, of whom the rear one closes in to `apart`. Both then weave."""
    rng, t = np.random.default_rng(seed), np.arange(90)
    looks = np.zeros((2, 20, 20, 4), np.uint8)
    for look in looks:
        clothes = rng.integers(0, 255, (3, 3))[rng.integers(0, 3, (5, 2))]
        look[:, 3:17, :3], look[:, 3:17, 3] = clothes.repeat(4, 0).repeat(7, 1), 255
    x, y = 100 + t + 20 * np.sin(t / 10), 80 + 12 * np.sin(t / 8)
    front, gap = np.column_stack([x, y, x + 30, y + 60]), np.interp(t, [0, 25], [50, apart])
    rear = front - np.tile(np.column_stack([gap, gap * 0 + 8]), 2)
    return scenes.Scene(np.stack([rear, front], 1), (320, 200), seed, looks=list(looks))


@pytest.mark.parametrize("method", ["hybrid", "fast"])
@pytest.mark.parametrize("apart", [10.5, 15])
@pytest.mark.parametrize("seed", range(3))
def test_two_that_walk_together_keep_their_own_boxes(method, apart, seed, device):
    scene, tracker = walking_together(seed, apart), gputrack.Tracker(method, device=device)
    tracker.add(scene[0], scene.boxes[0])
    together = [tracker.update(frame) for frame in scene][30:]
    rear, front = scenes.overlap(torch.stack([t.boxes for t in together]), scene.boxes[30:]).T
    assert rear.mean() > 0.8
    assert front.mean() > 0.9
    assert all(tracks.visible.all() for tracks in together)


def test_a_box_that_has_always_been_inside_another_is_neither_covered_nor_crowded(device):
    body, others = box(0, 0, 40, 100), torch.arange(2, device=device).expand(2, 2)
    present = torch.ones(2, dtype=torch.bool, device=device)

    def after(*places):
        least = torch.ones(2, device=device)
        for x in places:
            boxes = tensor([box(x, 5, 16, 16), body], device)
            crowd = exclusion.crowd(boxes, present, others, least)
            least = crowd.least_cover
        return crowd.cover[0].item(), crowd.contact[0].item()

    assert after(10, 12) == (0, 0)
    assert after(50, 12) == (1, 1)


def test_contact_is_mutual_but_only_the_lower_box_covers(device):
    places = [(0, 0), (16, 10), (100, 0), (100, 5)]
    boxes = tensor([box(x, y, 20, 40) for x, y in places], device)
    present = torch.tensor([True, True, True, False], device=device)
    others = torch.arange(4, device=device).expand(4, 4)
    crowd = exclusion.crowd(boxes, present, others, torch.zeros(4, device=device))
    shared = 4 * 30 / (20 * 40)
    assert crowd.cover.tolist() == pytest.approx([shared, 0, 0, 0])
    assert crowd.contact.tolist() == pytest.approx([shared / 0.4, shared / 0.4, 0, 1])
