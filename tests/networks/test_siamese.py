"""The Siamese cue, the budget and the fusion, with a network whose answers are known."""

import copy
import os
import pickle

import numpy as np
import pytest
import torch

import gputrack
from gputrack import InputError, Recipe, Tracker, cues, filters, scenes, viz
from gputrack.cli import main
from gputrack.filters.budget import grant
from gputrack.ops.frames import Frames
from tests.core.world import assert_agree, assert_sane, box, draw, found, overlap, pair, started
from tests.networks.support import Blob
from tests.ops.support import frames_of, tensor

ENSEMBLE = gputrack.methods.get("siamese").ensemble


@pytest.fixture
def batches(monkeypatch):
    monkeypatch.setattr(Blob, "batches", [])
    return Blob.batches


def fused(**settings):
    """A base filter that knows nothing of size, so that every change of size is the network's."""
    parts = cues.Correlation(), cues.Siamese(network=Blob())
    return Recipe(filter=filters.Fusion(**settings), cues=parts)


@pytest.mark.parametrize("seed", range(8))
def test_each_stream_grants_its_most_urgent_requests(seed, device):
    rng = np.random.default_rng(seed)
    slots, calls = rng.integers(0, 3, 12), int(rng.integers(1, 10))
    priorities = rng.integers(0, 4, (12, 2)).astype(float)
    frames = Frames([None] * 3, torch.as_tensor(slots, device=device))
    jobs, granted = grant(tensor(priorities, device), frames, calls)
    expected = []
    for stream in range(3):
        asked = [j for j in range(24) if slots[j // 2] == stream and priorities.flat[j]]
        expected += sorted(asked, key=lambda j: -priorities.flat[j])[:calls]
    assert sorted(jobs[granted].tolist()) == sorted(expected)
    assert len(set(jobs.tolist())) == len(jobs) == min(24, 3 * calls)


@pytest.mark.parametrize(("stretch", "aspect"), [(0, 1 / 4), (0.5, 1 / 2), (1, 1)])
def test_a_stretched_target_has_one_shape_in_all_crops(stretch, aspect, monkeypatch):
    shown, template, search = [], Blob.template, Blob.search

    def measure(crops):
        red = crops[0, 0] > crops[0, 1] + 0.2
        shown.append([red.any(0).sum().item(), red.any(1).sum().item()])

    def noted(self, crops, sizes):
        shown.append(sizes[0].tolist())
        return measure(crops) or template(self, crops, sizes)

    monkeypatch.setattr(Blob, "stretch", stretch)
    monkeypatch.setattr(Blob, "template", noted)
    monkeypatch.setattr(Blob, "search", lambda *given: measure(given[2]) or search(*given))
    picture = np.full((200, 200, 3), 90, np.uint8)
    picture[60:140, 90:110] = 225, 40, 40
    cue, boxes = cues.Siamese(network=Blob()), tensor([[90, 60, 110, 140]], "cpu")
    model = cue.start(frames_of([picture], [0], "cpu"), boxes)
    cue.search(model, frames_of([picture], [0], "cpu"), boxes)
    factors, wide = tensor([[2, 1]], "cpu"), frames_of([picture.repeat(2, 1)], [0], "cpu")
    cue.search(cue.rescale(model, factors), wide, boxes * factors.tile(2))
    assert shown[0][0] / shown[0][1] == pytest.approx(aspect)
    np.testing.assert_allclose(shown[1:], [shown[0]] * 3, atol=1.5)


@pytest.mark.parametrize("stretch", [0, 1])
def test_the_networks_boxes_come_back_in_the_frames_pixels(stretch, monkeypatch, device):
    monkeypatch.setattr(Blob, "stretch", stretch)
    cue, boxes = cues.Siamese(network=Blob()), tensor([box(50, 40, 24, 30)], device)
    model = cue.start(frames_of([draw(boxes.tolist())], [0], device), boxes)
    truth = box(61, 33, 30, 20)
    logits, cells = cue.search(model, frames_of([draw([truth])], [0], device), boxes)
    assert (logits > 0).sum() > 5
    assert (cells[logits > 0] - tensor(truth, device)).abs().max() < 1.8


def test_the_network_follows_an_outline_that_the_base_filter_cannot(device):
    def shape(step):
        return [box(60 + step, 30 + step, 22 + 1.5 * step, 44 - step)]

    alone = Recipe(filter=filters.Hypotheses(), cues=[cues.Correlation()])
    results = []
    for recipe in (alone, fused()):
        tracker = Tracker(recipe, device=device)
        tracker.add(draw(shape(0)), shape(0))
        for step in range(1, 36):
            tracks = tracker.update(draw(shape(min(step, 26))))
        results.append(overlap(tracks, shape(26)).item())
    assert results[0] < 0.35 and results[1] > 0.65 and tracks.visible.all()


def test_the_base_filter_keeps_two_targets_apart_that_the_network_confuses(device):
    def things(step):
        return [box(40 + 3 * step, 30), box(130 - 3 * step, 62)]

    def frame(step):
        a, b = (draw([thing]) for thing in things(step))
        return np.where(a != draw([]), a, b)

    tracker = Tracker(fused(), device=device)
    tracker.add(frame(0), things(0))
    for step in range(1, 30):
        assert overlap(tracker.update(frame(step)), things(step)).min() > 0.6


@pytest.mark.parametrize(
    ("back", "match", "believed"),
    [(box(96, 32, 28, 28), 0.65, False), (box(96, 32, 28, 28), 1, True), (box(60, 32), 0.5, True)],
    ids=["a weak find", "a strong find", "the base filter's own find"],
)
def test_after_a_loss_a_weak_find_by_the_network_stays_in_doubt(back, match, believed, monkeypatch):
    def weakened(self, templates, crops, search=Blob.search):
        logits, edges = search(self, templates, crops)
        return logits * match, edges

    base = filters.Hypotheses(follow_above=0.8, search=filters.Search(windows=0))
    tracker = Tracker(fused(base=base), device="cpu")
    tracker.add(draw([box(60, 32)]), [box(60, 32)])
    for _ in range(30):
        tracker.update(draw([]))
    monkeypatch.setattr(Blob, "search", weakened)
    for step in range(50):
        match = match if step < 40 else 0.5
        tracks = tracker.update(draw([back]))
    assert overlap(tracks, [back]).item() > 0.6
    assert tracks.visible.item() == (tracks.scores.item() > 0.4) == believed


@pytest.mark.parametrize(("match", "vouched"), [(0.65, False), (1, True)])
def test_only_a_strong_find_clears_the_base_filters_doubts(match, vouched, monkeypatch):
    def weakened(self, templates, crops, search=Blob.search):
        logits, edges = search(self, templates, crops)
        return logits * match, edges

    base = filters.Hypotheses(follow_above=0.8, search=filters.Search(windows=0))
    tracker, back = Tracker(fused(base=base), device="cpu"), box(96, 32, 28, 28)
    tracker.add(draw([box(60, 32)]), [box(60, 32)])
    for _ in range(30):
        tracker.update(draw([]))
    doubtful = tracker.state_dict()
    doubtful["targets.filter.risk"] += 3
    tracker.load_state_dict(doubtful)
    monkeypatch.setattr(Blob, "search", weakened)
    for _ in range(40):
        tracker.update(draw([back]))
        if (
            overlap(tracker.tracks, [back]).item() > 0.6
            and not tracker.state_dict()["targets.filter.base_hidden"]
        ):
            break
    assert tracker.state_dict()["targets.filter.risk"].item() == pytest.approx(
        0 if vouched else 3, abs=0.3
    )


def test_a_lost_target_does_not_take_the_twin_that_another_one_holds(device):
    gone, stays = box(60, 40), box(96, 40)
    alone = draw([stays])
    both = np.where(alone != draw([]), alone, draw([gone]))
    tracker = Tracker(fused(), device=device)
    tracker.add(both, [gone, stays])
    for frame in [both] * 3 + [alone] * 60:
        tracks = tracker.update(frame)
        assert overlap(tracks[:1], [stays]).item() < 0.1
    assert tracks.visible.tolist() == [False, True]


def test_a_network_that_fails_on_the_first_frame_has_no_say(device):
    """The weights are random, so `siamese` must be `hybrid` with the same backups."""
    plain = started("hybrid", 4, device=device, ensemble=ENSEMBLE)
    tracker = started("siamese", 4, device=device)
    torch.testing.assert_close(tracker.tracks.boxes, plain.tracks.boxes, atol=1e-2, rtol=0)
    assert torch.equal(tracker.tracks.status, plain.tracks.status)


def test_with_a_detector_on_every_frame_the_tracks_are_hybrids(batches, device):
    """One thing hides from the detector and then from view, for longer than a call's rest."""
    plain = Tracker("hybrid", device=device, fps=10)
    tracker = Tracker("siamese", device=device, fps=10, network=Blob())
    for step in range(24):
        things = pair(step)
        given = draw(things[: 1 if 12 < step < 17 else 2]), found(things[: 1 + (step % 18 < 6)])
        assert_agree(tracker.update(*given), plain.update(*given), device)
    assert batches == [2] or device.type != "cpu"


@pytest.mark.parametrize(("every", "added"), [(5, False), (1, True)])
def test_the_network_works_between_detections_and_for_a_users_target(every, added, batches):
    tracker = Tracker(fused(), device="cpu", fps=10)
    if added:
        tracker.add(draw(pair(0)), pair(0)[1:])
    for step in range(11):
        tracker.update(draw(pair(step)), None if step % every else found(pair(step)[:1]))
    assert len(batches) > 3


def test_targets_take_turns_and_a_doubtful_one_goes_first(batches):
    things = {n: box(10 + 36 * n, 20 + 15 * n) for n in range(5)}
    tracker = Tracker(fused(calls=2), device="cpu")
    tracker.add(draw(things), list(things.values()))
    batches.clear()

    def called(shown):
        tracker.update(draw(shown))
        return (tracker.state_dict()["targets.filter.since_call"] == 0).int()

    turns = torch.stack([called(things) for _ in range(10)])
    assert turns.unfold(0, 3, 1).any(2).all()
    counts = sum(called({n: things[n] for n in range(4)}) for _ in range(8))
    assert counts[4] > 2 * counts[:4].max() - 1 and counts.min() > 0
    assert batches == [2] * 18


def test_streams_share_a_batch_but_not_a_budget(batches, device):
    alone, shared = (Tracker(fused(calls=1), device=device) for _ in range(2))
    crowd = [box(8 + 30 * n, 12 + 9 * n) for n in range(5)]
    shared.add(draw(crowd), crowd)
    for tracker, stream in ((alone, 0), (shared, 1)):
        tracker.add(draw(pair(0)), pair(0), stream=stream)
    for step in range(1, 9):
        expected = alone.update(draw(pair(step)))
        batches.clear()
        tracks = shared.update([draw(crowd), draw(pair(step))])
        assert batches == [2]
        assert_agree(tracks[tracks.streams == 1], expected, device, skip=("ids", "streams"))


def test_detections_correct_both_boxes_and_cost_no_call(batches):
    tracker = started(fused(calls=1), trust=1.0)
    batches.clear()
    moved = [[edge + 4 for edge in thing] for thing in pair(3)]
    assert tracker.update(draw(pair(3)), found(moved)).boxes.tolist() == moved
    state = tracker.state_dict()
    assert all(state[f"targets.filter.{k}_box"].tolist() == moved for k in ("base", "network"))
    assert batches == [1]


def test_a_tracker_with_a_users_network_is_saved_and_copied(tmp_path, device):
    tracker = started("siamese", 3, network=Blob(), device=device)
    tracker.save(tmp_path / "state")
    with pytest.raises(InputError, match="'Blob', which cannot be built"):
        Tracker.load(tmp_path / "state")
    copies = [copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))]
    copies.append(Tracker.load(tmp_path / "state", device, method=tracker.recipe))
    expected = tracker.update(draw(pair(4)))
    for other in copies:
        assert_agree(other.update(draw(pair(4))), expected, device)


def test_a_pickle_holds_no_weights():
    tracker, plain = started("siamese", 0), started("hybrid", 0, ensemble=ENSEMBLE)
    assert len(pickle.dumps(tracker)) < len(pickle.dumps(plain)) + 1e5


def test_the_likelihood_picture_peaks_on_the_target():
    tracker = started("siamese", 0, network=Blob())
    mesh = viz.plot_likelihood(tracker, draw(pair(3)), 1, cue="Siamese").collections[0]
    surface, corners = np.ravel(mesh.get_array()), np.asarray(mesh.get_coordinates())
    best = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2)[surface == surface.max()] / 2
    np.testing.assert_allclose(best.mean(0), [36, 29], atol=1.5)


@pytest.mark.parametrize("base", [filters.ParticleFilter(), filters.KalmanMeanShift()], ids=type)
def test_any_filter_can_be_the_base(base, device):
    parts = cues.ColorHistogram(), cues.Siamese(network=Blob())
    tracker = started(Recipe(filter=filters.Fusion(base=base), cues=parts), 8, device=device)
    assert overlap(tracker.tracks, pair(8)).min() > 0.7


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -1e30])
def test_a_network_that_overflows_leaves_the_targets_to_the_base(value, monkeypatch):
    tracker, search = started(fused()), Blob.search
    monkeypatch.setattr(Blob, "search", lambda *args: [t * 0 + value for t in search(*args)])
    for step in range(3, 9):
        assert_sane(tracks := tracker.update(draw(pair(step))))
    assert overlap(tracks, pair(8)).min() > 0.6


def test_a_breach_of_the_contract_is_named_and_changes_nothing(monkeypatch):
    tracker = started(fused())
    before = tracker.state_dict()
    monkeypatch.setattr(Blob, "search", lambda _, templates, crops: crops[:, 0])
    with pytest.raises(InputError, match=r"Blob.search returned \[2, 64, 64\]; return logits"):
        tracker.update(draw(pair(3)))
    monkeypatch.setattr(Blob, "template", lambda *_: None)
    with pytest.raises(InputError, match=r"Blob.template returned NoneType; return a tensor \[2"):
        tracker.add(draw(pair(3)), pair(3))
    torch.testing.assert_close(tracker.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"calls": 0}, "calls=0 is out of range"),
        ({"search_size": 64}, "search_size=64 is out of range"),
        ({"weights": 3}, "weights=3 is no path"),
        ({"precision": "half"}, "float32, float16"),
        ({"network": torch.nn.Identity()}, "is no gputrack.networks.SiameseNetwork"),
        ({"network": Blob(), "weights": "."}, "is for NanoTrack"),
        ({"base": filters.Fusion()}, "cannot be fused"),
    ],
)
def test_wrong_settings_are_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        Tracker("siamese", **settings)


def test_fusion_needs_a_network_and_a_cheap_cue():
    for only in (cues.Correlation(), cues.Siamese(network=Blob())):
        with pytest.raises(InputError, match="give one Siamese and others"):
            started(Recipe(filter=filters.Fusion(), cues=[only]))


def test_the_command_line_tracks_with_named_weights(tmp_path, monkeypatch, capsys):
    folder, video = os.environ["GPUTRACK_WEIGHTS"], str(tmp_path / "a.mp4")
    monkeypatch.setenv("GPUTRACK_WEIGHTS", str(tmp_path))
    scenes.crowd(1, 3, (144, 130)).write(video)
    command = ["track", video, "--box", "20,20,30,30", "--method", "siamese", "--calls", "2"]
    assert main(command) == 2 and "nanotrack_backbone.onnx" in capsys.readouterr().err
    assert main([*command, "--network-weights", folder, "--precision", "float16"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 4


@pytest.mark.slow
def test_the_published_network_follows_generated_scenes(published):
    for scene in (scenes.zoom(frames=30), scenes.twins(frames=40)):
        run = gputrack.track(scene, scene.boxes[0], method="siamese", weights=published)
        overlaps = scenes.overlap(torch.stack([tracks.boxes.cpu() for tracks in run]), scene.boxes)
        assert overlaps.mean() > 0.7 and overlaps[-1].min() > 0.6
