"""Each picture is read back, and held against a scene whose answer is known."""

import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import gputrack
from gputrack import scenes, viz

pyplot.switch_backend("agg")

# The second target is red above and blue below, and moves by (3, -2) a frame.
FLAG = np.repeat([[[230, 20, 20]]] * 3 + [[[20, 20, 230]]], 20, 0)
BOXES = np.array([[20, 20, 50, 60], [100, 50, 140, 110]]) + np.arange(4)[:, None, None] * [
    3,
    -2,
    3,
    -2,
]
SCENE = scenes.Scene(BOXES, (200, 150), looks=[0, FLAG])


def started(method, frame=SCENE[0], **options):
    tracker = gputrack.Tracker(method, backend="torch", **options)
    tracker.add(frame, BOXES[0])
    return tracker


@pytest.mark.parametrize("method", gputrack.methods.NAMES)
def test_likelihood_peaks_on_the_target_and_changes_nothing(method):
    tracker = started(method)
    before = {name: value.clone() for name, value in tracker.state_dict().items()}
    mesh = viz.plot_likelihood(tracker, SCENE[3], 1).collections[0]
    row, column = divmod(mesh.get_array().argmax(), mesh.get_coordinates().shape[1] - 1)
    peak = mesh.get_coordinates()[row : row + 2, column : column + 2].mean((0, 1))
    np.testing.assert_allclose(peak, [44, 34], atol=4)
    torch.testing.assert_close(dict(tracker.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize("method", ["hybrid", "color_pf", "face", "smog", "color_flow"])
def test_the_largest_colour_is_red_in_either_channel_order(method):
    tracker = started(method, SCENE[0][..., ::-1], channel_order="bgr")
    red, green, blue, _ = viz.plot_colors(tracker, 2).patches[0].get_facecolor()
    assert red > 2 * max(green, blue)


def test_the_particles_weighted_mean_is_the_estimate():
    tracker = started("color_pf")
    box = tracker.update(SCENE[1]).boxes[1].cpu()
    dots = viz.plot_particles(tracker, SCENE[1], 2).collections[0]
    mean = np.average(dots.get_offsets(), 0, dots.get_array())
    np.testing.assert_allclose(mean, (box[:2] + box[2:]) / 2, atol=0.01)
    places = viz.plot_particles(started("hybrid"), SCENE[0], 2).collections[0].get_offsets()
    np.testing.assert_allclose(places[0], [120, 80])


def test_modes_lie_where_their_colours_do():
    modes = viz.plot_modes(started("smog", modes=2), SCENE[0], 2).patches[1:]
    blue, red = sorted(modes, key=lambda mode: mode.get_facecolor()[0])
    np.testing.assert_allclose([red.center, blue.center], [[120, 72.5], [120, 102.5]], atol=2)


def test_edge_points_lie_on_a_disc():
    y, x = np.mgrid[:120, :160] + 0.5
    disc = (np.hypot(x - 90, y - 60) < 33).astype(np.float32)
    tracker = gputrack.Tracker("color_contour", backend="torch")
    tracker.add(disc, [60, 30, 120, 90])
    edges = viz.plot_normals(tracker, disc).collections[0].get_offsets()
    np.testing.assert_allclose(np.hypot(*(edges - [90, 60]).T), [33] * 16, atol=1.5)


def test_flow_starts_in_the_box_and_points_along_the_move():
    arrows = viz.plot_flow(started("color_flow"), SCENE[1], 1).collections[0]
    np.testing.assert_allclose(np.median([arrows.U, arrows.V], 1), [3, -2], atol=0.3)
    assert (abs(arrows.XY - [35, 40]) < [15, 20]).all()


def test_a_run_shows_its_path_and_when_it_was_hidden():
    scene = scenes.occlusion(30)
    run = list(gputrack.track(scene, scene.boxes[0], method="color_pf", backend="torch"))
    hidden = [k for k, tracks in enumerate(run) if tracks.status == gputrack.Status.OCCLUDED]
    dotted, solid = viz.plot_trajectories(run, scene[0]).lines
    np.testing.assert_allclose(dotted.get_xydata()[0], [48, 120])
    assert hidden and np.isnan(solid.get_xydata()[hidden]).all()
    scores, _, occluded, _ = viz.plot_scores(run).lines
    assert list(scores.get_ydata()) == [tracks.scores.item() for tracks in run]
    assert list(occluded.get_xdata()) == hidden


def test_a_missing_package_is_named_with_its_remedy(monkeypatch):
    tracks = started("mean_shift").tracks
    monkeypatch.delitem(sys.modules, "gputrack.viz.picker", raising=False)
    for package, call in {
        "anywidget": lambda: viz.BoxPicker,
        "pandas": tracks.to_pandas,
        "supervision": tracks.to_supervision,
    }.items():
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(gputrack.InputError, match=f"pip install {package}"):
            call()


def test_a_picture_that_cannot_be_made_says_what_would_work():
    tracker = started("mean_shift")
    for plot, arguments, advice in [
        (viz.plot_particles, {}, "color_pf"),
        (viz.plot_modes, {}, "smog"),
        (viz.plot_normals, {}, "color_contour"),
        (viz.plot_flow, {}, "color_flow"),
        (viz.plot_likelihood, {"cue": "Contour"}, "ColorHistogram"),
        (viz.plot_likelihood, {"target": 9}, "9"),
    ]:
        with pytest.raises(gputrack.InputError, match=advice):
            plot(tracker, SCENE[0], **arguments)
    assert not pyplot.get_fignums()
