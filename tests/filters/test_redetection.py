"""How far away a blob of a target's colours may be, and still be taken for it."""

import pytest
import torch

from gputrack.filters import Search, peaks, redetection
from gputrack.filters.base import Step
from gputrack.filters.candidates import Choice
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.noise import Noise

BOX, ONE = torch.tensor([[40.0, 100, 60, 120]]), torch.ones(1)


def moved(sides):
    return BOX + torch.tensor([20.0, 0, 20, 0]) * sides


def takes(blob, mask=0, distractor=1.0, weak_for=0.0):
    """The blob and the last mask lie so many sides to the right of a box that matches nothing."""
    zero = torch.zeros(1, dtype=torch.int64)
    frames = Frames([Picture(torch.zeros(3, 240, 320, dtype=torch.uint8))], zero)
    step = Step(frames, Noise(zero, zero), ONE / 30, BOX, ONE * 0, ONE < 0, ONE < 0)
    state = peaks.at_rest(BOX, frames.sizes, 3)
    state |= {"mask_box": moved(mask), "weak_for": ONE * weak_for}
    choice, _ = redetection._preferred(
        redetection.Rules(Search(), follow_above=0.3, seen_above=0.45, lookalikes=1.5),
        Choice(BOX, ONE / 10, ONE / 10, ONE, ONE, ONE < 0, ONE < 0),
        ONE / 10,
        redetection._Redetection(moved(blob), ONE * 0.8, ONE),
        zero[None],
        {"distractor": ONE * distractor, "coverage": ONE},
        peaks.predict(state, step),
        step,
    )
    assert torch.equal(choice.boxes, moved(blob) if choice.redetected else BOX)
    return bool(choice.redetected)


@pytest.mark.parametrize(
    "case",
    [
        {"blob": 0.8},
        {"blob": 10, "distractor": 0.0},
        {"blob": 5, "mask": 4.5},
        {"blob": 0.8, "mask": 5},
        {"blob": 5, "weak_for": 20},
    ],
    ids=str,
)
def test_a_blob_within_reach_of_the_box_or_its_mask_is_taken(case):
    assert takes(**case)


@pytest.mark.parametrize("case", [{"blob": 5}, {"blob": 10, "mask": 4.5}], ids=str)
def test_a_blob_beyond_both_is_left_as_a_distractor(case):
    assert not takes(**case)
