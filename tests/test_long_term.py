"""Targets that turn, stop, hide, leave and return: the box follows, or the score says so."""

import numpy as np
import pytest
import torch

import gputrack
from gputrack import scenes
from tests.core.world import enclosing

pytestmark = pytest.mark.parametrize("method", ["hybrid", "fast"])


def boxes(x, y, width=30, height=40):
    x, y, width, height = np.broadcast_arrays(x, y, width, height)
    return np.stack([x - width / 2, y - height / 2, x + width / 2, y + height / 2], -1)


def plain(*colors):
    """A sprite of horizontal stripes, with a little texture."""
    stripes = np.array(colors, float).repeat(12 // len(colors), 0)[:, None].repeat(8, 1)
    return stripes * np.random.default_rng(0).uniform(0.85, 1, (12, 8, 1))


RED, BLUE = plain((230, 30, 30), (240, 200, 40)), plain((30, 60, 230), (40, 220, 220))


def follow(scene, method, device, rows=1, grey=False):
    """Return boxes [F, T, 4], scores and visibility [F, T] of the scene's first targets."""
    frames = [f.max(2) for f in scene] if grey else scene
    first = scene.boxes[0, :rows]
    run = list(gputrack.track(frames, first, method=method, device=device, fps=scene.fps))
    names = ("boxes", "scores", "visible")
    return [torch.stack([getattr(t, name) for t in run]).cpu().numpy() for name in names]


@pytest.mark.parametrize("grey", [False, True])
def test_a_tumbling_bar_keeps_a_box_around_it(method, grey, device):
    angles = np.linspace(0, 1.5 * np.pi, 30)[:, None]
    path = boxes(np.linspace(80, 220, 30), 120, 64, 16)[:, None]
    found, _, visible = follow(
        scenes.Scene(path, looks=[RED], angles=angles), method, device, 1, grey
    )
    overlap = scenes.overlap(found, enclosing(path, angles))
    # The first box, kept at the true centre, has a mean of 0.35.
    assert overlap.mean() > 0.6 and overlap.min() > 0.3 and visible.mean() > 0.9


@pytest.mark.parametrize("speed", [3, 5])
def test_the_cues_box_does_not_shrink_to_what_an_occluder_leaves(method, speed, device):
    path = boxes(100 + speed * np.arange(90 // speed), 60)[:, None]
    scene = scenes.Scene(path, looks=[RED], occluders=[[150, 20, 225, 100]], fps=10)
    tracker = gputrack.Tracker(method, device=device, fps=10)
    tracker.add(scene[0], path[0])
    for frame in list(scene)[1:]:
        tracks = tracker.update(frame)
    left, _, right, _ = tracker.state_dict()["targets.filter.box"][0]
    assert not tracks.visible.any() and right - left > 20


@pytest.mark.parametrize("rate", [-0.06, 0.06])
def test_the_box_keeps_up_with_a_fast_zoom_and_stops_with_it(method, rate, device):
    steps = np.clip(np.arange(36) - 8, 0, 20)
    width = (24 if rate > 0 else 80) * np.exp(rate * steps)
    path = boxes(130 + 0.8 * np.arange(36), 120, width, 1.2 * width)[:, None]
    runs = (follow(scenes.Scene(path, seed=n), method, device)[0] for n in range(6))
    overlaps = np.mean([scenes.overlap(found, path) for found in runs], 0)
    # The template alone measures at most 0.048 in a frame, and ends under 0.7.
    assert overlaps.min() > 0.75 and overlaps[-1] > 0.9


def test_the_box_follows_a_change_of_aspect(method, device):
    stretch = 2 ** np.linspace(0, 1, 20)
    path = boxes(160, 120, 30 * stretch, 50 / stretch)[:, None]
    # The result varies by 0.1 with the background. The first box would have 0.33.
    runs = (follow(scenes.Scene(path, looks=[RED], seed=n), method, device) for n in range(30))
    assert np.mean([scenes.overlap(found, path)[-1] for found, _, _ in runs]) > 0.7


@pytest.mark.parametrize("pan", [0, 1.5])
def test_time_does_not_restore_a_box_that_stays_on_an_occluder(method, pan, device):
    """The target creeps behind a wall and stays there for six seconds."""
    x, camera = np.minimum(80 + 2 * np.arange(100), 160), np.arange(100)[:, None] * [pan / 2, 0]
    wall = [[130, 70, 200, 170]]
    scene = scenes.Scene(boxes(x, 120)[:, None], occluders=wall, camera=camera, fps=10)
    _, scores, visible = follow(scene, method, device)
    assert visible[:15].all() and not visible[45:].any() and scores[45:].max() < 0.3


@pytest.mark.parametrize("pan", [0, 1.5])
def test_a_target_that_stops_is_kept(method, pan, device):
    x, camera = np.minimum(80 + 5 * np.arange(70), 180), np.arange(70)[:, None] * [pan, 0]
    scene = scenes.Scene(boxes(x, 120)[:, None], camera=camera, fps=10)
    found, scores, visible = follow(scene, method, device)
    assert visible.all() and scores.min() > 0.9 and scenes.overlap(found, scene.boxes).min() > 0.7


@pytest.mark.parametrize("shrunk", [1, 0.6])
def test_a_stranger_gets_no_id_and_the_target_is_found_where_it_returns(method, shrunk, device):
    step = np.arange(70)
    leaving, back = boxes(260 + 8 * step, 60), boxes(6 * step - 260, 190, 30 * shrunk, 40 * shrunk)
    stranger = boxes(np.maximum(440 - 7 * step, 200), 60)
    own = np.where(step[:, None] < 30, leaving, back)
    scene = scenes.Scene(np.stack([own, stranger], 1), looks=[RED, BLUE], fps=10)
    found, _, visible = follow(scene, method, device)
    assert not visible[12:40].any()
    assert visible[-5:].all() and scenes.overlap(found[-5:, 0], own[-5:]).min() > 0.6


def behind_a_wall_in_new_light(path, gains, seed):
    """The light changes while the first target is in plain view, before it reaches the wall."""
    light = np.interp(np.arange(len(path)), [5, 25], gains)
    return scenes.Scene(path, (320, 120), seed, occluders=[[160, 0, 220, 120]], light=light)


@pytest.mark.parametrize("gains", [(1, 0.6), (0.6, 1)])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_target_is_known_again_after_a_change_of_light(method, gains, seed, device):
    path = boxes(25 + 2.5 * np.arange(105), 60, 30, 50)[:, None]
    found, _, visible = follow(behind_a_wall_in_new_light(path, gains, seed), method, device)
    assert visible[:45].all() and not visible[63:69].any()
    assert visible[-10:].all() and scenes.overlap(found, path)[-10:].min() > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_light_lets_no_stranger_pass_for_a_hidden_target(method, seed, device):
    """The target stops behind the wall, and another walks on in its place."""
    x = 25 + 2.5 * np.arange(105)
    pair = np.stack([boxes(x.clip(max=190), 60, 30, 50), boxes(x.clip(min=190), 60, 30, 50)], 1)
    _, _, visible = follow(behind_a_wall_in_new_light(pair, (1, 0.6), seed), method, device)
    assert visible[:45].all() and not visible[63:].any()


def test_a_hidden_target_does_not_leap_to_another_of_its_colours(method, device):
    """It passes behind a wall for a second, while its double stands across the frame."""
    x = 40 + 3 * np.arange(80)
    pair = np.stack([boxes(x, 60), boxes(x * 0 + 250, 190)], 1)
    scene = scenes.Scene(pair, looks=[RED, RED], occluders=[[150, 20, 205, 100]], fps=10)
    found, scores, visible = follow(scene, method, device)
    assert scenes.overlap(found[:, 0, None], pair[:, 1:]).max() == 0
    assert scores[69:].min() > 0.6 and scenes.overlap(found, pair[:, :1])[69:].min() > 0.6
    assert visible[-1]


def test_like_targets_cross_under_a_panning_camera(method, device):
    step = np.arange(50)
    pair = np.stack([boxes(100 + 5 * step, 112), boxes(220 + step, 128)], 1)
    scene = scenes.Scene(pair, looks=(0, 0), camera=step[:, None] * [3, 0])
    assert scenes.overlap(follow(scene, method, device, 2)[0], scene.boxes)[-1].min() > 0.6


@pytest.mark.parametrize(("frames", "seed"), [(30, 0), (30, 1), (30, 2), (36, 3)])
def test_a_target_does_not_leave_with_the_twin_that_hides_it(method, frames, seed, device):
    scene = scenes.twins(frames=frames, seed=seed)
    assert scenes.overlap(follow(scene, method, device, 2)[0], scene.boxes)[-1].min() > 0.6


def test_a_part_inside_a_tracked_whole_is_not_taken_for_occluded(method, device):
    zoom = 1.6 ** np.linspace(0, 1, 40)
    whole, part = (
        boxes(160, 120, 60 * zoom, 120 * zoom),
        boxes(160, 120 - 30 * zoom, *[24 * zoom] * 2),
    )
    scene = scenes.Scene(np.stack([whole, part], 1), looks=(1, 2))
    found, _, visible = follow(scene, method, device, 2)
    assert visible.all() and scenes.overlap(found, scene.boxes)[-1].min() > 0.7


def test_a_leap_costs_score_until_the_target_is_verified(method, device):
    path = boxes(np.where(np.arange(120) < 10, 100, 150), 120)[:, None]
    found, scores, visible = follow(scenes.Scene(path, looks=[RED], fps=10), method, device)
    assert visible.all() and scenes.overlap(found, path)[11:].min() > 0.7
    assert scores[9] > 0.99 and scores[10:14].max() < 0.98 and scores[-1] > 0.99


def test_small_neighbours_do_not_hide_a_large_occluder_from_its_victim(method, device):
    """The three small targets are nearer to the first than the centre of the one that covers it."""
    step = np.arange(60)
    still = step * 0
    small = [boxes(still + x, 66, 14, 14) for x in (140, 160, 180)]
    paths = [boxes(still + 160, 100, 20, 28), *small, boxes(20 + 5 * step, 150, 70, 140)]
    scene = scenes.Scene(np.stack(paths, 1), looks=range(5), fps=10)
    found = follow(scene, method, device, 5)[0]
    overlap = scenes.overlap(found[:, :1], scene.boxes[:, :1])
    assert overlap[[25, 30]].mean() > 0.66 and overlap[-1] > 0.85


@pytest.mark.parametrize("seed", [4, 6, 7])
def test_a_target_that_comes_out_after_a_pause_gets_its_whole_box(method, seed, device):
    """The first sliver of it is far from the prediction, and is not to be learnt as the whole."""
    x = np.interp(np.arange(150), [0, 40, 110, 149], [110, 210, 210, 310])
    path, wall = boxes(x, 120, 30, 50)[:, None], [[180, 0, 240, 240]]
    found, _, visible = follow(scenes.Scene(path, (400, 240), seed, occluders=wall), method, device)
    assert scenes.overlap(found[-1], path[-1]) > 0.85 and visible[-1].all()


def test_an_occluder_does_not_raise_the_belief_in_the_target_that_it_hides(method, device):
    paths = boxes(np.full(34, 160), 100, 20, 28), boxes(20 + 5 * np.arange(34), 150, 70, 140)
    scene = scenes.Scene(np.stack(paths, 1), fps=10)
    tracker, beliefs = gputrack.Tracker(method, device=device, fps=scene.fps), []
    tracker.add(scene[0], scene.boxes[0])
    for frame in list(scene)[1:]:
        tracker.update(frame)
        beliefs.append(tracker.state_dict()["targets.filter.score"][0].item())
    assert beliefs[-1] < min(beliefs[:-5]) + 0.02


@pytest.mark.parametrize("stop", [215, 225, 240])
def test_a_hidden_target_is_not_shown_on_the_twin_that_another_one_holds(method, stop, device):
    """It stays behind a wall, while its twin walks up to the wall's other side."""
    step = np.arange(110)
    paths = boxes(np.minimum(80 + 3 * step, 165), 120), boxes(np.maximum(290 - 2 * step, stop), 120)
    wall = [[130, 60, 200, 180]]
    scene = scenes.Scene(np.stack(paths, 1), looks=[RED, RED], occluders=wall, fps=10)
    _, scores, visible = follow(scene, method, device, 2)
    assert visible[:, 1].all() and not visible[40:, 0].any() and scores[40:, 0].max() < 0.3


def entering(side, steps=24):
    """Boxes [F, 1, 4] of a 60 x 60 target that comes in at a side; 24 pixels show at first."""
    inwards = 3 * np.arange(steps) - 6
    x, y = [(inwards, 120), (160, inwards), (320 - inwards, 120), (160, 240 - inwards)][side]
    return boxes(x, y, 60, 60)[:, None]


def in_frame(path):
    return path.clip(0, [320, 240, 320, 240])


@pytest.mark.parametrize("side", range(4))
def test_a_box_that_the_frame_cut_grows_as_its_target_comes_in(method, side, device):
    scene = scenes.Scene(entering(side), looks=[plain((230, 30, 30))])
    first = in_frame(scene.boxes[0])
    *_, last = gputrack.track(scene, first, method=method, device=device)
    # The part that showed at first has an overlap of 0.4.
    assert scenes.overlap(last.boxes, scene.boxes[-1]) > 0.8


@pytest.mark.parametrize("side", range(4))
def test_a_whole_target_that_starts_at_the_frames_edge_does_not_grow(method, side, device):
    scene = scenes.Scene(entering(side, 36)[12:], looks=[RED])
    assert scenes.overlap(follow(scene, method, device)[0], scene.boxes).min() > 0.8
