"""When the mask leads the box, and what the colour models learn meanwhile."""

import numpy as np
import pytest
import torch

from gputrack import Tracker, cues, scenes
from gputrack.cues.foreground import Outline
from gputrack.filters import outlining, verification
from gputrack.filters.base import Step
from gputrack.ops.boxes import centers
from tests import test_long_term as long_term
from tests.core.world import enclosing
from tests.ops.support import frames_of, tensor

BOX = [[60.0, 40, 100, 80]]
GREY, RED, GREEN = (100, 100, 100), (230, 30, 30), (30, 200, 30)


def picture(ground, target=None):
    image = np.full((120, 160, 3), ground, np.uint8)
    if target is not None:
        image[40:80, 60:100] = target
    return image


def bin_of(color):
    return int(np.array(color) // 16 @ [256, 16, 1])


def lead(match=0.3, fit=0.7, contact=0.0, clutter=0.2, fill=0.3, shift=0.0, move=0.0, own=1.0):
    """By default: a clean mask where the last one was, and a match that has been falling."""
    box, one = torch.tensor(BOX), torch.ones(1)
    measures = dict.fromkeys(Outline._fields, one * 0)
    measures |= {"clutter": one * clutter, "fill": one * fill, "vividness": one * 0.5}
    outline = Outline(**measures | {"boxes": box + torch.tensor(shift), "presence": one * own})
    old = outlining.at_start(box) | {"fit": one * fit}
    given = one * match, one * contact, torch.full((1, 2), move)
    return outlining.lead(old, box, outline, *given).item()


def test_a_clean_mask_leads_a_weak_match_and_never_a_good_one():
    assert lead() == 1 and lead(match=0.9) == 0
    assert lead(shift=50.0, move=50.0) == 1


@pytest.mark.parametrize(
    "doubt",
    [{"clutter": 0.7}, {"fill": 1.0}, {"contact": 1.0, "fit": 1.1}],
    ids=str,
)
def test_a_doubtful_mask_does_not_lead(doubt):
    assert lead(**doubt) < 0.5


@pytest.mark.parametrize(
    "other",
    [{"shift": 50.0}, {"shift": [28.0, 0, 0, 0]}, {"own": 0.0}],
    ids=["far", "sliver", "stranger"],
)
def test_even_a_spotless_mask_does_not_lead_unless_it_is_the_whole_target(other):
    assert lead(clutter=0.0, fit=0.3, **other) == 0


def test_a_mask_that_leads_beside_a_neighbour_costs_belief_for_good():
    box, one = torch.tensor(BOX), torch.ones(1)
    frames = frames_of([picture(GREY)], [0], box.device)
    step = Step(frames, None, one / 30, box, one * 0, one < 0)

    def belief(merged):
        state = verification.certain(one)
        for share in [merged] + [0.0] * 60:
            seen = one * 0.5, one * 0.9, one > 0, one < 0, one * share
            view = verification.View(box, centers(box), torch.zeros(1, 2), *seen)
            state, probability = verification.weigh(state, view, None, step)
        return probability.item()

    assert belief(0.0) > 0.95 and belief(1.0) < 0.8


@pytest.mark.parametrize("outlined", [False, True])
def test_only_the_background_is_learnt_from_a_view_that_does_not_count(outlined, device):
    cue, boxes = cues.Foreground(), tensor(BOX, device)
    first = cue.start(frames_of([picture(GREY, RED)], [0], device), boxes)
    frames, none = frames_of([picture(GREEN)], [0], device), boxes.new_zeros(1)
    model = cue.outline(first, frames, boxes)[0] if outlined else first
    assert torch.equal(cue.adapt(model, frames, boxes, none)["colors"], first["colors"])

    new = cue.adapt(cue.with_background_amount(model, none + 1), frames, boxes, none)
    assert torch.equal(new["colors"][:, 0], first["colors"][:, 0])
    assert torch.equal(new["usual"], first["usual"]) and torch.equal(new["views"], first["views"])
    # The first view's rate, times what the blur along three axes leaves in a bin.
    assert new["colors"][0, 1, bin_of(GREEN)].item() == pytest.approx(0.3 * (2 / 3) ** 3, abs=1e-3)


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_a_hidden_target_learns_its_new_surroundings(method, device):
    tracker = Tracker(method, device=device, levels=16)
    tracker.add(picture(GREY, RED), BOX)
    for frame in [picture(GREY, RED)] * 10 + [picture(GREEN)] * 30:
        tracks = tracker.update(frame)
    own, behind = tracker.state_dict()["targets.cue1.colors"][0]
    assert not tracks.visible.any() and own.argmax() == bin_of(RED) and own[bin_of(GREEN)] == 0
    assert behind.argmax() == bin_of(GREEN)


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
