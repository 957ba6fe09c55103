"""No method may give a NaN or a runaway box, whatever it is shown."""

import numpy as np
import pytest

from gputrack import Tracker
from tests.core.world import HEIGHT, METHODS, WIDTH, assert_sane, box, draw, found, overlap, pair

ODD_BOXES = [
    [20.3, 15.7, 39.9, 42.1],
    [60, 10, 60.01, 110],
    [10, 60, 180, 60.5],
    [90, 90, 90.001, 90.001],
    [-19.5, -27.5, 0.5, 0.5],
    [WIDTH - 0.1, 50, WIDTH + 30, 80],
    [0, 0, WIDTH, HEIGHT],
    [-50, -50, WIDTH + 50, HEIGHT + 50],
    pair(0)[1],
    pair(0)[1],
]

pytestmark = pytest.mark.parametrize("method", METHODS)


def test_odd_boxes_through_odd_scenes(method, device):
    tracker, scene = Tracker(method, device=device), draw(pair(0))
    tracker.add(scene, ODD_BOXES)
    noise = np.random.default_rng(0).integers(0, 256, scene.shape, np.uint8)
    frames = [scene, 0 * scene, 0 * scene, noise, 0 * scene + 255, scene[:1, :1], scene[:3], scene]
    times = [0, 0, 1e-7, 0.04, 1e9, 1e9 + 1, 1e9 + 1.1, 1e9 + 1.2]
    for frame, time in zip(frames, times, strict=True):
        tracks = tracker.update(frame, timestamp=time)
        assert len(tracks) == len(ODD_BOXES)
        assert_sane(tracks)
    for name, value in tracker.state_dict().items():
        assert not value.isnan().any(), name


def test_odd_detections(method, device):
    tracker, scene = Tracker(method, device=device), draw(pair(0))
    useless = [[5, 5, 5, 5], [9, 9, 9, 30], box(500, 500), [-1e30, -1e30, 1e30, 1e30]]
    assert not len(tracker.update(scene, useless))
    for frame in (scene, scene, 0 * scene, scene):
        assert_sane(tracker.update(frame, ODD_BOXES + useless))
        assert_sane(tracker.update(frame))


def test_a_start_in_the_dark(method, device):
    tracker = Tracker(method, device=device)
    tracker.add(0 * draw([]), pair(0))
    for frame in (0 * draw([]), 0 * draw([]), draw(pair(0))):
        assert_sane(tracker.update(frame))


def test_one_target_freezes_while_another_leaves(method, device):
    tracker = Tracker(method, device=device)
    tracker.add(draw([box(30, 30), box(160, 80)]), [box(30, 30), box(160, 80)])
    for step in range(1, 25):
        tracks = tracker.update(draw([box(30, 30), box(160 + 4 * step, 80)]))
        assert_sane(tracks)
    assert overlap(tracks, box(30, 30))[0] > 0.5
    assert len(tracks) == 2


def test_holds_detections_between_runs(method, device):
    tracker = Tracker(method, device=device)
    for step in range(20):
        tracks = tracker.update(draw(pair(step)), None if step % 5 else found(pair(step)))
    assert tracks[tracks.visible].ids.tolist() == tracks.ids.tolist() == [1, 2]
    assert (overlap(tracks, pair(19)) > 0.5).all()
