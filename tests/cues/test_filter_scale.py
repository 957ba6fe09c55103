"""The correlation filter's say in the scale of a box."""

import numpy as np
import pytest
import torch

import gputrack
from gputrack import scenes
from gputrack.cues import Correlation, Shape, Surroundings
from gputrack.filters import Hypotheses
from tests.cues.test_center_prior import blocks
from tests.cues.test_cues import BOX, Bench
from tests.ops.support import frames_of, tensor
from tests.test_long_term import RED


def scaled(factor):
    center = np.tile(BOX[:2] + BOX[2:], 2) / 2
    return center + (BOX - center) * factor


def picture(factor, seed):
    return scenes.Scene([[scaled(factor)]], (120, 90), seed)[0]


def matches(bench, image, boxes, active=None):
    frames, active = frames_of([image], [0], bench.device), active or [True] * len(boxes)
    given = tensor([boxes], bench.device), torch.tensor([active], device=bench.device)
    return bench.cue.matches(bench.model, frames, *given)[0].cpu().numpy()


@pytest.mark.parametrize("cells", [16, 24, 32])
@pytest.mark.parametrize("cell", [2, 3])
def test_a_match_is_the_response_maps_value_at_the_centre_of_the_box(cells, cell, device):
    image = picture(1, 0)
    bench = Bench(Correlation(cells=cells, cell=cell), image, device)
    for factor in (0.8, 1, 1.25):
        bench.box = tensor([scaled(factor)], device)
        expected = bench.see(image).model["_ratios"][0, 0, cells // 2, cells // 2].item()
        # The smaller window has another mean, and a taper that is only alike.
        assert matches(bench, image, [scaled(factor)])[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_match_is_best_at_the_true_scale(seed, device):
    bench, factors = Bench(Correlation(), picture(1, seed), device), (0.8, 1, 1.25)
    for truth, factor in enumerate(factors):
        assert matches(bench, picture(factor, seed), list(map(scaled, factors))).argmax() == truth


def test_a_box_that_is_not_active_has_no_match(device):
    bench = Bench(Correlation(), picture(1, 0), device)
    on, off = matches(bench, picture(1, 0), [BOX, BOX], [True, False])
    assert on > 1 and off == 0


def last_box(seed, device, method="hybrid", **settings):
    """A target shrinks to 0.6 of its sides in front of a still, strongly textured wall."""
    path = np.array([[scaled(factor)] for factor in np.geomspace(1, 0.6, 60)])
    wall = blocks(np.random.default_rng(seed), 23, 30)
    layers = np.concatenate([np.broadcast_to([0, 0, 120, 92], path.shape), path], 1)
    scene = scenes.Scene(layers, (120, 92), looks=[wall, wall[::-1, ::-1][:36, :32]])
    *_, last = gputrack.track(scene, path[0], method=method, device=device, **settings)
    return last.boxes[0].cpu().numpy()


def test_the_filter_follows_a_target_that_shrinks_against_a_textured_background(device):
    alone, helped = (
        np.mean([scenes.overlap(last_box(n, device, **given), scaled(0.6)) for n in range(5)])
        for given in ({"filter_share": 0}, {})
    )
    assert helped > 0.85 and helped > alone + 0.05


def test_a_scale_gain_of_0_holds_the_area_against_the_filter(device):
    cues = Correlation(), Shape(sharpness=0, scale_gain=0, filter_share=1)
    box = last_box(0, device, gputrack.Recipe(filter=Hypotheses(), cues=cues))
    assert np.prod(box[2:] - box[:2]) == pytest.approx(np.prod(BOX[2:] - BOX[:2]), rel=1e-3)


def test_without_a_correlation_filter_the_share_changes_nothing(device):
    recipes = (
        gputrack.Recipe(filter=Hypotheses(), cues=(Surroundings(), Shape(filter_share=share)))
        for share in (0, 1)
    )
    np.testing.assert_array_equal(*(last_box(0, device, recipe) for recipe in recipes))


def test_the_filter_does_not_inflate_a_target_that_keeps_its_size(device):
    """The filter of such a plain sprite prefers the larger box, in the first view too."""
    path = np.tile([85.0, 100, 115, 140], (10, 1, 1))
    scene = scenes.Scene(path, looks=[RED], fps=10)
    *_, last = gputrack.track(scene, path[0], device=device, fps=10)
    assert scenes.overlap(last.boxes, path[0]) > 0.97
