import copy
import errno
import io
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from gputrack import InputError, Tracker
from gputrack.base import limits
from gputrack.io import state_file
from tests.core.world import (
    METHODS,
    assert_agree,
    assert_same,
    assert_sane,
    box,
    draw,
    overlap,
    pair,
    started,
)

SAVED = Path(__file__).parent / "saved"


def through_file(tracker, path):
    tracker.save(path)
    return Tracker.load(path, tracker.device)


def through_parent(tracker, path):
    torch.save(torch.nn.ModuleDict({"follow": tracker}).state_dict(), path)
    fresh = Tracker(tracker.recipe, device=tracker.device, fps=tracker.fps)
    fresh.add(draw([]), box(1, 1))
    state = torch.load(path, map_location="cpu", weights_only=True)
    torch.nn.ModuleDict({"follow": fresh}).load_state_dict(state)
    return fresh


COPIES = [
    through_file,
    through_parent,
    lambda tracker, _: pickle.loads(pickle.dumps(tracker)),
    lambda tracker, _: copy.deepcopy(tracker),
]


@pytest.mark.parametrize("method", METHODS)
def test_a_copy_goes_on_exactly(method, device, tmp_path):
    tracker = started(method, device=device, seed=5, fps=20)
    tracker.update(draw(pair(3)), [box(90, 50)], timestamp=0.2)
    copies = [make(tracker, tmp_path / "state") for make in COPIES]
    for detections in ([box(90, 50), box(10, 90)], None):
        expected = tracker.update(draw(pair(4)), detections)
        for other in copies:
            assert_agree(other.update(draw(pair(4)), detections), expected, device)
    assert copies[0].recipe == tracker.recipe
    assert copies[0].tracks.label_text()[:2] == ["left", "7"]


@pytest.mark.parametrize("method", [path.stem for path in sorted(SAVED.glob("*.gputrack"))])
def test_version_1_files_still_open(method, device):
    """The first release saved these files. They are never made again."""
    tracker = Tracker.load(SAVED / f"{method}.gputrack", device)
    past = state_file.read_extra(SAVED / f"{method}.gputrack")
    assert tracker.tracks.boxes.tolist() == past["boxes"]
    for step in range(past["step"] + 1, past["step"] + 6):
        tracks = tracker.update(draw(pair(step)))
    assert tracks.label_text() == ["left"]
    assert overlap(tracks, pair(step)[0]) > 0.5


@pytest.mark.parametrize("method", ["hybrid", "fast", "kalman_mean_shift", "color_pf"])
def test_a_version_1_state_dict_loads_into_todays_method(method):
    tracker = Tracker(method, device="cpu")
    header, state = state_file.read(SAVED / f"{method}.gputrack")
    tracker.load_state_dict(state)
    assert tracker.tracks.boxes.tolist() == header["extra"]["boxes"]
    for step in range(4, 16):
        tracks = tracker.update(draw(pair(step)))
    assert overlap(tracks, pair(step)[0]) > 0.5 and tracks.visible.all()


@pytest.mark.parametrize("method", ["hybrid", "fast"])
def test_the_resampled_filter_of_version_1_answers_as_it_did(method):
    """The saved recipe keeps the old grid, so it is the truth for the first step on the new one."""
    path = SAVED / f"{method}.gputrack"
    old, new = Tracker.load(path, "cpu"), Tracker(method, device="cpu")
    new.load_state_dict(state_file.read(path)[1])
    frame = draw(pair(state_file.read_extra(path)["step"] + 1))
    torch.testing.assert_close(new.update(frame).boxes, old.update(frame).boxes, atol=1, rtol=0)
    then, now = (t.state_dict()["targets.filter.matches"][0, 0].item() for t in (old, new))
    assert now == pytest.approx(then, rel=0.3)


@pytest.mark.parametrize("padding", [None, 2.0, 2.4, 3.0])
def test_a_version_1_filter_is_resampled_only_where_the_default_padding_has_changed(padding):
    path = SAVED / "hybrid.gputrack"
    tracker, state = Tracker.load(path, "cpu"), state_file.read(path)[1]
    if padding is not None:
        tracker = Tracker("hybrid", device="cpu", padding=padding)
        tracker.load_state_dict(state)
    name = "targets.cue0.recent"
    assert torch.equal(tracker.state_dict()[name], state[name]) == (padding != 2.0)


def test_a_version_1_pickle_still_opens():
    tracker = pickle.loads((SAVED / "fast.pickle").read_bytes())
    for step in range(3, 12):
        tracks = tracker.update(draw(pair(step)))
    assert tracks.label_text() == ["left"] and overlap(tracks, pair(step)[0]) > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_random_life_is_not_changed_by_saving(seed, tmp_path):
    rng, method = np.random.default_rng(seed), METHODS[-seed * 3 % len(METHODS)]
    plain, saved = (Tracker(method, device="cpu", seed=seed) for _ in range(2))
    added, gone = set(), set()
    for step in range(30):
        stream, frame, before = (
            int(rng.integers(3)),
            draw(pair(step)),
            set(plain.tracks.ids.tolist()),
        )
        boxes = [box(*rng.uniform(-5, 120, 2), *rng.uniform(6, 50, 2)) for _ in range(stream)]
        action = rng.choice(["add", "update", "update", "update", "remove", "leave", "copy"])
        frames = [frame if rng.random() < 0.7 else None for _ in range(3)]
        seen = [None if f is None or rng.random() < 0.5 else pair(step) + boxes for f in frames]
        ids = {i for i in sorted(before) if rng.random() < 0.3}
        for tracker in (plain, saved):
            if action == "add":
                added |= set(tracker.add(frame, boxes, stream, labels=f"at {step}").tolist())
            elif action == "update":
                tracker.update(frames, seen)
            elif action == "remove":
                tracker.remove(ids)
                added -= ids
            elif action == "leave":
                added -= set(tracker.tracks.ids[tracker.tracks.streams == stream].tolist())
                tracker.remove_stream(stream)
        if action == "copy":
            saved = COPIES[rng.integers(len(COPIES))](saved, tmp_path / "state")
        live = plain.tracks.ids.tolist()
        assert live == sorted(set(live))
        assert added <= set(live)
        assert not gone & set(live)
        gone |= before - set(live)
        assert_sane(plain.tracks)
        assert_same(saved.state_dict(), plain.state_dict())


def test_a_state_dict_is_a_copy():
    tracker = started()
    state, before = tracker.state_dict(), tracker.tracks
    tracker.load_state_dict(state)
    for value in state.values():
        value.zero_()
    assert_same(tracker.tracks, before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: started("mean_shift").state_dict(), "differ in"),
        (lambda s: started("color_pf", particles=9).state_dict(), "filter"),
        (lambda s: s | {"targets.boxes": s["targets.boxes"][:1]}, "boxes"),
        (lambda s: s | {"targets.boxes": s["targets.boxes"] * np.nan}, "contradicts"),
        (lambda s: s | {"next_id": torch.tensor(1)}, "contradicts"),
        (lambda s: s | {"clocks": s["clocks"].half()}, "clocks"),
        (lambda s: s | {"version": torch.tensor(99)}, "upgrade"),
        (lambda s: {}, "Missing key"),
        (lambda s: s | {"weight": torch.zeros(1)}, "Unexpected key"),
    ],
)
def test_a_wrong_state_is_refused_and_changes_nothing(spoil, message):
    tracker = started("color_pf")
    before = tracker.state_dict()
    with pytest.raises((InputError, RuntimeError), match=message):
        tracker.load_state_dict(spoil(started("color_pf", steps=1).state_dict()))
    assert_same(tracker.state_dict(), before)


def test_moving_follows_the_device_and_ignores_the_dtype(device):
    tracker = started(device=device)
    before = tracker.state_dict()
    torch.nn.Sequential(tracker).half().to("cpu").to(device, torch.float64)
    assert_same(tracker.state_dict(), before)
    buffer = io.BytesIO()
    torch.save(tracker, buffer)
    buffer.seek(0)
    moved = torch.load(buffer, map_location="meta", weights_only=False)
    for other in (moved, tracker.to("meta")):
        assert (other.device.type, other.backend) == ("meta", "torch")
        assert other.tracks.boxes.is_meta


def test_extra_and_settings_come_back(tmp_path):
    extra = {"frame": 12, "name": "tête", "more": [1.5, None]}
    Tracker("color_pf", particles=np.int64(9), channel_order="bgr").save(tmp_path / "s", extra)
    assert state_file.read_extra(tmp_path / "s") == extra
    tracker = Tracker.load(str(tmp_path / "s"))
    assert (tracker.recipe.filter.particles, tracker.channel_order) == (9, "bgr")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path, tracker = tmp_path / "state", started()
    tracker.save(path, "old")
    with pytest.raises(InputError, match="extra cannot be saved"):
        tracker.save(path, {"frame": object()})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises((OSError, InputError), match="No space"):
        tracker.save(path, "new")
    assert state_file.read_extra(path) == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_any_damage_is_noticed(tmp_path):
    path, rng = tmp_path / "state", np.random.default_rng(0)
    started("color_pf").save(path)
    whole = path.read_bytes()
    for at in [*range(24), *rng.integers(len(whole), size=40), len(whole) - 1]:
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(data)
            with pytest.raises(InputError, match=r"damaged|no saved tracker|upgrade"):
                Tracker.load(path)


def test_newer_foreign_missing_and_huge_files(tmp_path, monkeypatch):
    path = tmp_path / "state"
    with pytest.raises(InputError, match="cannot be read"):
        Tracker.load(path)
    torch.save(started(), path)
    with pytest.raises(InputError, match="no saved tracker"):
        Tracker.load(path)
    with monkeypatch.context() as later:
        later.setattr(state_file, "VERSION", 99)
        started().save(path)
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        Tracker.load(path)
    monkeypatch.setattr(limits, "STATE_FILE_BYTES", 100)
    with pytest.raises(InputError, match="at most 100"):
        Tracker.load(path)


def test_a_file_can_name_only_known_parts(tmp_path):
    path = tmp_path / "state"
    started().save(path)
    header, state = state_file.read(path)
    state_file.write(path, header | {"recipe": {"kind": "pathlib.Path", "settings": {}}}, state)
    with pytest.raises(InputError, match="cannot be built"):
        Tracker.load(path)
