"""When the mask leads and overrules the template."""

import numpy as np
import pytest
import torch

from gputrack import Recipe, cues, filters, scenes, track
from gputrack.cues.foreground import Outline
from gputrack.filters import outlining
from tests import test_long_term as long_term
from tests.core.world import enclosing

BOX, FRAME = [[60.0, 40, 100, 80]], [[160.0, 120]]
ONE = torch.ones(1)


def first_state():
    return outlining.at_start(torch.tensor(BOX)) | {"fit": ONE * 0.7, "mask_area": ONE * 500}


def stepped(old, shift=0.0, move=0.0, frame=FRAME, **changes):
    """By default: a clean mask where the first box was, and a weak match that is still there."""
    given = dict.fromkeys(Outline._fields + outlining.Rival._fields, 0.0)
    given |= {"area": 500, "clutter": 0.2, "fill": 0.3, "vividness": 0.5, "match": 0.3} | changes
    box, given = torch.tensor(BOX), {name: ONE * value for name, value in given.items()}
    outline = Outline(*map(given.get, Outline._fields))._replace(boxes=box + torch.tensor(shift))
    rival = outlining.Rival(*map(given.get, outlining.Rival._fields))
    rival = rival._replace(boxes=box, size=box[:, 2:] - box[:, :2], move=torch.full((1, 2), move))
    return outlining.lead(old, outline, rival, torch.tensor(frame), ONE / 10)


@pytest.mark.parametrize(
    "case",
    [{}, {"shift": [45.0, 0, 45, 0], "move": 20.0}, {"area": 250}, {"advantage": -0.3}],
    ids=str,
)
def test_a_clean_mask_leads_a_weak_match(case):
    assert stepped(first_state(), **case)[0]["lead_steps"] == 1


@pytest.mark.parametrize(
    "doubt",
    [
        {"match": 0.9},
        {"clutter": 0.9},
        {"fill": 1.0, "contact": 1.0},
        {"advantage": 0.25},
        {"shift": [45.0, 0, 45, 0]},
        {"area": 150},
        {"area": 1200},
        {"hidden": 1.0},
        {"distractor": 0.9},
        {"frame": [[101.0, 120]]},
    ],
    ids=str,
)
def test_a_doubtful_mask_does_not_lead(doubt):
    new, overrules = stepped(first_state(), **doubt)
    assert new["lead_steps"] == 0 and not overrules


@pytest.mark.parametrize(("area", "first"), [(500, 3), (250, None)])
def test_a_whole_mask_that_has_moved_off_overrules_in_its_third_step(area, first):
    state, verdicts = first_state(), []
    for step in (1, 2, 3, 4):
        state, overrules = stepped(state, [10.0 * step, 0] * 2, area=area)
        verdicts += [step] * int(overrules)
    assert state["lead_steps"] == 4 and next(iter(verdicts), None) == first
    # Half of the way to 100 pixels a second, four times over.
    torch.testing.assert_close(state["lead_velocity"], torch.tensor([[100 * (1 - 0.5**4), 0]]))


def test_a_lead_that_ends_leaves_the_box_and_its_window_as_they_were():
    box = torch.tensor(BOX)
    state, _ = stepped(first_state(), [20.0, 0, 0, 0])
    assert outlining.shown(state, box)[0, 0] > 0.45
    assert outlining.expected(state, box, ONE / 10)[0, 0] > 70
    state, _ = stepped(state, clutter=1.0, fill=1.0)
    assert not outlining.shown(state, box).any()
    assert torch.equal(outlining.expected(state, box, ONE / 10), box)


def test_a_hidden_target_keeps_its_usual_area():
    assert stepped(first_state(), area=1, hidden=1.0)[0]["mask_area"] == 500


def test_a_resized_lead_is_the_same_box_in_the_new_pixels():
    state, factors = stepped(first_state(), [10.0, 4, 6, 8])[0], torch.tensor([[2.0, 0.5]])
    new, box = state | outlining.rescaled(state, factors * 3), torch.tensor(BOX)
    want = outlining.expected(state, box, ONE) * factors.tile(2) * 3
    torch.testing.assert_close(outlining.expected(new, box, ONE), want)
    torch.testing.assert_close(new["mask_area"], state["mask_area"] * 9)


def test_a_bar_that_darts_off_between_specks_of_its_colours_is_kept(device):
    """It turns too fast for the template, and the specks rule out a re-detection by colour."""
    step = np.arange(40)
    bar = long_term.boxes(110, 40 + 5 * (step - 10).clip(0), 60, 10)
    specks = [long_term.boxes(step * 0 + x, y, 14, 14) for x in (85, 135) for y in (90, 130, 170)]
    angles = np.zeros((40, 7))
    angles[:, 0] = ((step - 10) / 8).clip(0, 1) * np.pi / 2
    scene = scenes.Scene(np.stack([bar, *specks], 1), looks=[long_term.RED] * 7, angles=angles)
    overlap = scenes.overlap(
        long_term.follow(scene, "hybrid", device)[0], enclosing(bar[:, None], angles[:, :1])
    )
    assert overlap.mean() > 0.7 and overlap[-1] > 0.7


@pytest.mark.parametrize("seed", range(2))
def test_a_template_that_fits_the_background_does_not_end_the_search(seed, device):
    """The target leaps off a grey copy of itself, further than its distant twin at first allows."""
    own = long_term.boxes(np.where(np.arange(80) < 20, 60, 130), 80, 24, 24)
    path = np.stack(np.broadcast_arrays(own[0], long_term.boxes(270, 200, 24, 24), own), 1)
    pattern = np.random.default_rng(seed).choice([0.4, 1], (6, 6, 1)).repeat(4, 0).repeat(4, 1)
    red = pattern * (230, 30, 30)
    scene = scenes.Scene(path, looks=[pattern * (230, 230, 230), red, red], seed=seed, fps=10)
    recipe = Recipe(
        filter=filters.Hypotheses(search=filters.Search(windows=0)),
        cues=(cues.Correlation(), cues.Foreground(sharpness=0.01)),
    )
    *_, last = track(scene, own[:1], method=recipe, device=device, fps=10)
    assert scenes.overlap(last.boxes, own[-1]).item() > 0.8
