"""When the network may overrule the base filter, and how much of the reported box is its own."""

import itertools
import math

import numpy as np
import pytest
import torch

from gputrack import Recipe, Status, Tracker, cues, filters
from gputrack.filters import arbitration, responses
from gputrack.filters.base import Estimate, Filter
from tests.core.world import assert_sane, box, draw, overlap, pair, started
from tests.networks.support import Blob
from tests.ops.support import tensor


def literal_iou(a, b):
    shared = math.prod(max(min(a[k + 2], b[k + 2]) - max(a[k], b[k]), 0) for k in (0, 1))
    return shared / (sum((c[2] - c[0]) * (c[3] - c[1]) for c in (a, b)) - shared)


@pytest.mark.parametrize("seed", range(4))
def test_the_distractor_is_the_best_match_on_another_object(seed, device):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(0, 1, (6, 9, 2)) * np.linspace(1, 60, 6)[:, None, None]
    cells, matches = np.concatenate([corners, corners + 20], 2), rng.uniform(-1.5, 1.5, (6, 9))
    expected = [
        max([-1] + [min(m, 1) for m, b in zip(row, bs, strict=True) if literal_iou(b, bs[0]) < 0.2])
        for row, bs in zip(matches, cells, strict=True)
    ]
    got = responses.distractor(*(tensor(x, device) for x in (matches, cells, cells[:, 0])))
    assert got.tolist() == pytest.approx(expected, abs=1e-6)


def lost_and_back(things, device):
    """Lose a target, and then show `things` of its hue, which only the network can take for it."""
    base = filters.Hypotheses(follow_above=0.95, search=filters.Search(windows=0))
    parts = cues.Correlation(), cues.Siamese(network=Blob())
    tracker = Tracker(Recipe(filter=filters.Fusion(base=base), cues=parts), device=device)
    tracker.add(draw([box(80, 50)]), [box(80, 50)])
    frame = draw([])
    for _ in range(30):
        tracker.update(frame)
    frame = frame.copy()
    for x1, y1, x2, y2 in np.array(things, int):
        frame[y1:y2, x1:x2] = 225, 40, 40
    for _ in range(40):
        tracks = tracker.update(frame)
    return tracks


def test_the_network_does_not_choose_between_two_objects_that_it_likes_as_well(device):
    left, right = box(42, 50, 24, 28), box(114, 50, 24, 28)
    alone = lost_and_back([right], device)
    assert overlap(alone, [right]).item() > 0.6 and alone.visible.item()
    torn = lost_and_back([left, right], device)
    assert overlap(torn, [box(80, 50)]).item() > 0.9 and not torn.visible.item()


def test_the_networks_share_falls_with_its_bias_and_for_a_small_target(device):
    usual = math.exp(0.07)
    bias = tensor([[usual, 1], [1, 1 / usual], [1.2, 0.8], [usual, 1], [usual, 1]], device)
    side = tensor([50, 50, 50, 12, 4000], device)
    plain, shorter, biased, small, large = arbitration.share(0.8, bias, side).tolist()
    assert plain == pytest.approx(0.8) and shorter == pytest.approx(0.8)
    assert biased < 0.3 and 0.5 < small < 0.7 and 0.8 < large < 0.9
    for lead in (0, 1):
        assert arbitration.share(lead, bias, side).tolist() == [lead] * 5


@pytest.mark.parametrize(("odds", "most"), [(-1.0, 0), (0.5, 2.5), (5.0, 10)])
def test_an_overruled_filter_learns_only_as_far_as_the_odds_allow(odds, most, monkeypatch):
    amounts, adapt = [], cues.Correlation.adapt

    def noted(self, model, frames, boxes, amount):
        if boxes[0, 0] > 100:
            amounts.append(amount.item())
        return adapt(self, model, frames, boxes, amount)

    monkeypatch.setattr(cues.Correlation, "adapt", noted)
    monkeypatch.setattr(arbitration, "overrule_odds", lambda *given: given[-1] * 0 + odds)
    lost_and_back([box(114, 50, 24, 28)], "cpu")
    assert (amounts or [0])[0] == pytest.approx(most)


def test_a_correlation_filter_that_the_base_does_not_ask_is_left_alone(device):
    class Still(Filter):
        def start(self, evidence, boxes):
            return {}

        def step(self, state, evidence, step):
            one, boxes = torch.ones_like(step.dt), step.boxes
            spread = torch.diag_embed(torch.ones_like(boxes[:, :2]))
            return state, Estimate(boxes, boxes[:, :2] * 0, spread, one / 10, one < 0, one * 0)

        def correct(self, state, boxes, velocities, rows):
            return state

    parts = cues.Correlation(), cues.Siamese(network=Blob())
    recipe = Recipe(filter=filters.Fusion(base=Still()), cues=parts)
    assert_sane(tracks := started(recipe, 8, device=device).tracks)
    assert overlap(tracks, pair(8)).min() > 0.6


def weakly_seen(things, match, monkeypatch):
    """Return the tracks once a lost target has shown as `things`, at the network's `match`."""
    calls = itertools.count()

    def weakened(self, templates, crops, search=Blob.search):
        logits, edges = search(self, templates, crops)
        return logits * (match if next(calls) else 1), edges

    monkeypatch.setattr(Blob, "search", weakened)
    return lost_and_back(things, "cpu")


def test_a_lone_weak_match_is_reported_though_not_believed(monkeypatch):
    tracks = weakly_seen([right := box(114, 50, 24, 28)], 0.55, monkeypatch)
    assert overlap(tracks, [right]).item() > 0.6 and not tracks.visible.item()


def test_one_of_two_weak_matches_is_not_reported(monkeypatch):
    tracks = weakly_seen([box(42, 50, 24, 28), box(114, 50, 24, 28)], 0.55, monkeypatch)
    assert overlap(tracks, [box(80, 50)]).item() > 0.9


@pytest.mark.parametrize(("match", "reported"), [(0.55, False), (1, True)])
def test_beside_a_faint_distractor_only_a_strong_match_is_reported(match, reported, monkeypatch):
    right = box(114, 50, 24, 28)
    tracks = weakly_seen([right, box(142, 50, 9, 28)], match, monkeypatch)
    assert overlap(tracks, [right if reported else box(80, 50)]).item() > 0.6


def test_a_lost_target_gets_every_call_that_the_budget_has_to_spare(monkeypatch):
    monkeypatch.setattr(Blob, "batches", [])
    assert lost_and_back([], "cpu").status.item() == Status.LOST
    assert Blob.batches == [1] * 71
