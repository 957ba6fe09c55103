"""Backup trackers: that each runs as it would alone, and how they vote."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from gputrack import InputError, Recipe, Tracker, cues, methods, scenes
from gputrack.filters import Backup, Ensemble
from gputrack.filters.base import Estimate, Filter
from gputrack.state.table import section
from tests.core.world import assert_agree, assert_same, box, draw, found, overlap, pair, started

ENSEMBLE = methods.get("siamese").ensemble
CORE, WHOLE = ENSEMBLE.backups
FIRST = box(60, 40, 40, 40)


@dataclass(frozen=True, kw_only=True)
class Scripted(Filter):
    """Gives the shift in x and the score that `script` lists for each step. The last one stays."""

    script: tuple

    def start(self, evidence, boxes):
        return {"first": boxes}

    def step(self, state, evidence, step):
        shift, score = self.script[min(int(step.noise.age), len(self.script)) - 1]
        first, one = state["first"], torch.ones_like(step.dt)
        velocities = first.new_tensor([[shift, 0]])
        covariances = torch.diag_embed(velocities.abs() + 1)
        boxes = first + velocities.tile(2)
        return state, Estimate(boxes, velocities, covariances, one * score, one * score > 0.5, one)


def voted(main, backup, steps=None, **settings):
    """Return the Tracks of each step, under a main tracker and one backup that follow scripts."""
    parts = {"cues": [cues.ColorHistogram()]}
    ensemble = Ensemble(backups=[Backup(filter=Scripted(script=backup), scale=0.5, **parts)])
    recipe = Recipe(filter=Scripted(script=main), ensemble=ensemble, **parts)
    tracker = Tracker(recipe, device="cpu", fps=10, **settings)
    tracker.add(draw([]), [FIRST])
    return [tracker.update(draw([])) for _ in range(steps or max(len(main), len(backup)))]


def shifts(history):
    return [round(tracks.boxes[0, 0].item() - FIRST[0]) for tracks in history]


def core(boxes, scale):
    boxes = np.asarray(boxes)
    return boxes + (np.roll(boxes, 2, -1) - boxes) * (1 - scale) / 2


def test_a_surer_backup_is_reported_at_the_full_size_with_its_own_motion():
    (tracks,) = voted([(0, 0.1)], [(50, 0.95)])
    assert tracks.boxes.tolist() == [box(110, 40, 40, 40)] and tracks.visible.all()
    assert tracks.velocities.tolist() == [[50, 0]]
    assert tracks.covariances.tolist() == [[[51, 0], [0, 1]]]


@pytest.mark.parametrize(("main", "backup"), [(0.9, 0.8), (0.0, 0.0)])
def test_the_main_tracker_keeps_the_box_against_one_that_is_no_surer(main, backup):
    assert shifts(voted([(0, main)], [(50, backup)])) == [0]


@pytest.mark.parametrize(("score", "shift"), [(1, 0), (0.6, 12 * 0.2 / 1.2), (0, 12 * 0.5 / 1.5)])
def test_on_one_object_a_backup_pulls_the_box_as_far_as_the_main_tracker_doubts(score, shift):
    (tracks,) = voted([(0, score)], [(12, 0.95)])
    np.testing.assert_allclose(tracks.boxes, [box(60 + shift, 40, 40, 40)], atol=1e-4)


def test_a_backup_that_has_been_lost_does_not_lead_by_a_moments_better_score():
    backup = [(50, 0.1)] * 30 + [(50, 0.8), (50, 0.6)] * 3 + [(50, 0.95)] * 40
    found = shifts(voted([(0, 0.7)], backup))
    assert set(found[:36]) == {0} and found[-1] == 50 and np.count_nonzero(np.diff(found)) == 1


def test_the_score_falls_with_the_overlap_and_with_the_length_of_a_dispute():
    same, near, apart = (voted([(0, 0.7)], [(shift, 0.6)], 150) for shift in (0, 15, 50))
    for step in (0, -1):
        assert same[step].scores > near[step].scores > apart[step].scores
    assert same[-1].scores == same[0].scores > 0.85 and same[-1].visible.all()
    assert apart[0].visible.all() and not apart[-1].visible.any() and apart[-1].scores < 0.25


def test_boxes_that_coast_together_are_not_visible_and_gain_no_belief():
    dispute, back = [(50, 0.6)] * 100, [(0, 0.6)]
    main, coasting = [(0, 0.7)] * 100, [(0, 0.05)] * 100
    at_once = voted(main + back, dispute + back)
    later = voted(main + coasting + back, dispute + coasting + back)
    assert not any(tracks.visible.any() for tracks in later[100:200])
    assert later[-1].scores == at_once[-1].scores


def test_a_box_on_the_frames_edge_is_doubted():
    inside, leaving = (voted([(shift, 0.7)], [(shift, 0.7)])[0] for shift in (0, -80))
    assert inside.visible.all() and not leaving.visible.any()


def test_visible_above_is_a_bound_on_the_score():
    score = voted([(0, 0.7)], [(15, 0.6)])[0].scores.item()
    for margin in (-0.01, 0.01):
        (tracks,) = voted([(0, 0.7)], [(15, 0.6)], visible_above=score + margin)
        assert tracks.visible.item() == (margin < 0)


@pytest.mark.parametrize("zoom", [1, 2])
def test_each_tracker_runs_as_it_would_alone(zoom):
    """Also through an occlusion, and a change of the frames' size."""
    scene = scenes.occlusion()
    ensemble = Ensemble(backups=[replace(CORE, scale=0.5), WHOLE])
    first = np.round(scene.boxes[0])
    trackers = [Tracker("hybrid", device="cpu", ensemble=ensemble)]
    trackers += [Tracker(method, device="cpu") for method in ("hybrid", "fast", "fast")]
    for tracker, scale in zip(trackers, (1, 1, 0.5, 1), strict=True):
        tracker.add(scene[0], core(first, scale))
        for step in range(1, 40):
            factor = zoom if step > 10 else 1
            tracker.update(scene[step].repeat(factor, 0).repeat(factor, 1))
    together, *alone = (section(tracker.state_dict(), "targets") for tracker in trackers)
    for k, columns in enumerate(alone):
        own = (together if k == 0 else {}) | section(together, f"members.{k}")
        names = {"boxes", "hidden", *(name for name in columns if "." in name)}
        assert_same(*({name: state[name] for name in names} for state in (own, columns)))


def test_a_detection_moves_every_tracker_and_ends_a_dispute(device):
    tracker = started("hybrid", 4, ensemble=ENSEMBLE, trust=1.0, device=device)
    moved = [[edge + 4 for edge in pair(5)[0]]]
    tracker.update(draw(pair(5)), found(moved))
    state = {k: v.cpu() for k, v in section(tracker.state_dict(), "targets").items()}
    for k, scale in enumerate((1, CORE.scale, WHOLE.scale)):
        for name in (f"members.{k}.boxes", f"members.{k}.filter.box" if k else "filter.box"):
            np.testing.assert_allclose(state[name][:1], core(moved, scale), atol=1e-4)
    assert state["members.agreement"][0] == 1 > state["members.agreement"][1]


def test_a_saved_tracker_goes_on_with_its_backups(tmp_path, device):
    tracker = started("hybrid", 3, ensemble=ENSEMBLE, device=device)
    tracker.save(tmp_path / "state")
    loaded = Tracker.load(tmp_path / "state", device)
    assert loaded.recipe == tracker.recipe
    assert_agree(loaded.update(draw(pair(4))), tracks := tracker.update(draw(pair(4))), device)
    assert overlap(tracks, pair(4)).min() > 0.8


def test_settings_reach_the_main_tracker_and_the_vote_but_not_the_backups_parts():
    recipe = methods.get("siamese").with_settings(padding=3, prior=0.5, visible_above=0.6)
    assert (recipe.cues[0].padding, recipe.filter.base.prior) == (3, 0.5)
    assert recipe.ensemble == Ensemble(backups=[CORE, WHOLE], visible_above=0.6)


@pytest.mark.parametrize("method", ["hybrid", "siamese"])
def test_a_setting_reaches_the_ensemble_that_is_given_with_it(method):
    recipe = methods.get(method)
    changed = recipe.with_settings(visible_above=0.7, ensemble=Ensemble(backups=[CORE]))
    assert changed.ensemble == Ensemble(backups=[CORE], visible_above=0.7)
    with pytest.raises(InputError, match=r"visible_above=0\.7 is no setting"):
        recipe.with_settings(visible_above=0.7, ensemble=None)


def test_a_backups_part_of_the_users_is_held_to_its_contract():
    class Forgetful(cues.ColorHistogram):
        def adapt(self, model, frames, boxes, amount):
            return model | {"extra": amount}

    backup = Backup(filter=methods.get("mean_shift").filter, cues=[Forgetful()])
    ensemble = Ensemble(backups=[WHOLE, backup])
    with pytest.raises(InputError, match="Forgetful changed each target's 'extra'"):
        started("fast", ensemble=ensemble)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backups": CORE}, "must be a list of 1 to 4"),
        ({"backups": []}, "give ensemble=None"),
        ({"backups": [CORE] * 5}, "must be a list of 1 to 4"),
        ({"backups": ["fast"]}, "gputrack.filters.Backup"),
        ({"visible_above": 2}, "visible_above=2"),
        ({"ensemble": True}, "ensemble=True is wrong"),
    ],
)
def test_wrong_settings_are_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        methods.get("siamese").with_settings(**settings)


@pytest.mark.parametrize(("name", "value"), [("scale", 0), ("filter", "fast"), ("cues", ())])
def test_a_wrong_backup_is_refused(name, value):
    with pytest.raises(InputError, match=f"{name}="):
        replace(CORE, **{name: value})


def test_a_target_cannot_wait_with_backups():
    histograms = started("color_pf").histograms([1])
    with pytest.raises(InputError, match="give ensemble=None"):
        Tracker("color_pf", ensemble=ENSEMBLE).add_histogram(draw([]), histograms, (20, 28))
