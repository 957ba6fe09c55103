from dataclasses import dataclass
from typing import Any

import pytest
import torch

from gputrack import InputError, Recipe, Tracker
from gputrack.cues import Cue
from gputrack.filters import MeanShift, ParticleFilter
from gputrack.ops.boxes import centers
from tests.core.world import assert_same, draw, pair, started


@dataclass(frozen=True, kw_only=True)
class Middle(Cue):
    """The colour at a box's centre; the three functions spoil its answers."""

    started: Any = dict
    scored: Any = torch.clone
    adapted: Any = dict

    def start(self, frames, boxes):
        return self.started({"color": frames.pixels(*centers(boxes).unbind(-1))[0] / 255})

    def score(self, model, frames, boxes):
        colors = frames.pixels(*centers(boxes).unbind(-1))[0] / 255
        return self.scored(-self.sharpness * (colors - model["color"][:, None]).abs().amax(-1))

    def adapt(self, model, frames, boxes, amount):
        return self.adapted(model)


def recipe(filter=None, **faults):
    return Recipe(filter=filter or ParticleFilter(), cues=[Middle(**faults)])


@pytest.mark.parametrize("filter", [ParticleFilter(), MeanShift()])
@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"started": lambda m: m["color"]}, r"Middle.start returned a tensor \[2, 3\]"),
        ({"started": lambda m: m | {"x": torch.zeros(3)}}, r"'x' as a tensor \[3\].*\[2, \.\.\.\]"),
        ({"started": lambda m: m | {"x": 1.0}}, "'x' as a float"),
        ({"scored": lambda s: s[..., None]}, r"Middle.score returned a tensor \[2, \d+, 1\]"),
        ({"scored": lambda s: s.numpy()}, "Middle.score returned a ndarray"),
        ({"scored": lambda s: s * torch.nan}, "Middle.score returned NaN"),
        ({"adapted": lambda m: None}, "Middle.adapt returned a NoneType"),
        ({"adapted": lambda m: {"color": m["color"] * torch.nan}}, "adapt returned NaN in 'color'"),
        ({"adapted": lambda m: {"color": m["color"][:, :2]}}, "Middle changed each target's"),
        ({"adapted": lambda m: m | {"new": m["color"]}}, "'new' from None"),
    ],
)
def test_a_faulty_cue_is_named(filter, faults, message):
    with pytest.raises(InputError, match=message):
        started(recipe(filter, **faults))


def test_an_impossible_box_counts_as_no_match(device):
    tracks = started(recipe(scored=lambda s: s - torch.inf), device=device).tracks
    assert tracks.boxes.isfinite().all()


def test_a_recipe_that_json_cannot_hold_is_passed_to_load(tmp_path):
    tracker = started(recipe())
    tracker.save(tmp_path / "state")
    with pytest.raises(InputError, match="method="):
        Tracker.load(tmp_path / "state")
    loaded = Tracker.load(tmp_path / "state", "cpu", method=recipe())
    assert_same(loaded.update(draw(pair(3))), tracker.update(draw(pair(3))))
