import json
import sys

import numpy as np
import pytest
import torch
from scipy import ndimage
from torchvision import models

from gputrack import InputError, Tracker, detectors
from gputrack.detectors import Schedule
from gputrack.ops.boxes import iou
from tests.core.world import assert_same, box, draw, overlap, pair, started


@pytest.fixture(autouse=True)
def without_opencv(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)


def test_a_real_torchvision_model(tmp_path, device):
    name, path = "ssdlite320_mobilenet_v3_large", tmp_path / "weights.pth"
    torch.manual_seed(0)
    model = models.get_model(name, weights_backbone=None, num_classes=3).eval().to(device)
    torch.save({"model": model.state_dict(), "epoch": 3}, path)
    frame = torch.from_numpy(draw(pair(0))).permute(2, 0, 1).to(device)
    output = model([frame / 255])
    detect = detectors.load(name, path, device)
    torch.testing.assert_close(detect(draw(pair(0))), output[0])
    torch.testing.assert_close(detect([draw(pair(0))]), output)
    tracks = Tracker(device=device, confident=float(output[0]["scores"][9].detach()))(frame, output)
    assert len(tracks)
    assert (tracks.boxes[:, None] == output[0]["boxes"]).all(2).any(1).all()
    torch.save({"weight": torch.zeros(1)}, path)
    with pytest.raises(InputError, match="does not fit"):
        detectors.load(name, path)
    path.write_text("not weights")
    with pytest.raises(InputError, match="no plain state dict"):
        detectors.load(name, path)


@pytest.mark.parametrize(
    ("spec", "weights", "message"),
    [
        ("yolo", None, "face, motion, module:function, .*fasterrcnn"),
        ("ssd300_vgg16", None, "needs weights"),
        ("ssd300_vgg16", "absent.pth", "cannot be read"),
        ("motion", "some.pth", "drop it"),
        ("absent_module:detect", None, "cannot be loaded"),
        ("math:absent", None, "cannot be loaded"),
        ("math:pi", None, "is a float"),
    ],
)
def test_wrong_names(spec, weights, message):
    with pytest.raises(InputError, match=message):
        detectors.load(spec, weights)


def test_a_function_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "own_detector.py").write_text("def detect(frame):\n    return [frame]\n")
    monkeypatch.chdir(tmp_path)
    path = list(sys.path)
    assert detectors.load("own_detector:detect")(3) == [3]
    assert sys.path == path


def test_motion_finds_what_moves_and_forgets_where_it_began():
    detect, tracker = detectors.load("motion"), Tracker(device="cpu")
    for step in range(30):
        frame = draw(np.multiply(pair(step), 3), 576, 384)
        tracks = tracker.update(frame, detect(frame))
    tracks = tracks[tracks.visible]
    assert (overlap(tracks[tracks.boxes[:, 1].argsort()], np.multiply(pair(29), 3)) > 0.6).all()
    for still in (draw([]), draw([]) + 40, 255 - draw([]) // 4):
        assert not len(detect(still)["boxes"])


def test_a_face_and_its_torso():
    picture = pytest.importorskip("skimage.data").astronaut()[:400].repeat(2, 0).repeat(2, 1)
    boxes, labels = detectors.with_torsos(picture)
    # Model-labelled, from the picture.
    truth = {"face": [175, 75, 275, 185], "torso": [100, 200, 340, 400]}
    for label, where in truth.items():
        assert iou(boxes[labels.index(label)], 2 * torch.tensor(where)) > 0.5
    assert not len(detectors.load("face")(draw([])[:9])["boxes"])
    assert detectors.with_torsos(draw([]), [box(50, 100, 20, 20)])[1] == ["face"]


def test_a_schedule_runs_every_n_frames():
    schedule = Schedule(lambda frame: frame, every=3)
    assert [schedule(n) for n in range(7)] == [0, None, None, 3, None, None, 6]


def test_a_schedule_runs_early_once_for_each_fall():
    schedule, runs = Schedule(lambda frame: frame, every=100, below=0.5), []
    for step, score in enumerate([1, 1, 0.2, 0.2, 0.2, 0.9, 0.4]):
        tracks = started(steps=0).tracks
        tracks.scores[1] = score
        runs.append(schedule(step, tracks))
    assert runs == [0, None, 2, None, None, None, 6]


def test_a_schedule_runs_early_when_a_target_hides_before_its_score_falls():
    schedule, runs = Schedule(lambda frame: frame, every=100, below=0.4), []
    for step, score in enumerate([1, 1, 0.5, 0.3, 0.3, 0.9, 0.5]):
        tracks = started(steps=0).tracks
        tracks.scores[1], tracks.visible[1] = score, score > 0.5
        runs.append(schedule(step, tracks))
    assert runs == [0, None, 2, None, None, None, 6]


def test_a_resumed_schedule_is_identical():
    first, second = (Schedule(detectors.load("motion"), every=3) for _ in range(2))
    for step in range(14):
        first(draw(pair(step)))
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    answers = [(first(draw(pair(step))), second(draw(pair(step)))) for step in range(14, 19)]
    assert [ours is None for ours, _ in answers] == [True, False, True, True, False]
    assert len(answers[1][0]["boxes"])
    assert_same(*answers[1])
    assert first.state_dict() == second.state_dict()
    with pytest.raises(InputError, match="another detector"):
        Schedule(print).load_state_dict(first.state_dict())


def moved(*things):
    """Return what the motion detector finds once (box, colour) pairs appear on a grey road."""
    detect, frame = detectors.load("motion"), np.full((120, 160, 3), 150, np.uint8)
    detect(frame)
    for (x1, y1, x2, y2), color in things:
        frame[y1:y2, x1:x2] = color
    return torch.tensor(sorted(detect(frame)["boxes"].tolist()))


def test_motion_drops_a_shadow_but_keeps_a_dim_thing():
    walker, shadow, dim = [20, 20, 35, 70], [35, 55, 70, 70], [100, 30, 140, 50]
    assert moved((walker, (200, 0, 0)), (shadow, 110), (dim, 110)).tolist() == [walker, dim]


def test_motion_parts_two_who_hold_hands_but_not_a_car_at_its_window():
    things = [[20, 20, 35, 70], [43, 20, 58, 70], [90, 30, 150, 60]]
    hands, window = ([35, 40, 43, 44], 0), ([112, 34, 128, 56], 150)
    found = moved(*((thing, 0) for thing in things), hands, window)
    assert found.tolist() == things


@pytest.mark.parametrize("sway", [(0, 0), (0.5, -0.4), (-3, 2), (4.3, 6.6)])
def test_motion_finds_only_the_thing_before_a_camera_that_sways(sway):
    tiles = np.random.default_rng(0).uniform(90, 255, (20, 25, 1))
    street = ndimage.gaussian_filter(tiles.repeat(8, 0).repeat(8, 1), 0.6).repeat(3, 2)
    detect = detectors.load("motion")
    detect(street[20:-20, 20:-20].astype(np.uint8))
    frame = ndimage.shift(street, (*sway[::-1], 0))[20:-20, 20:-20].astype(np.uint8)
    frame[40:80, 60:90] = 0
    found = detect(frame)["boxes"]
    torch.testing.assert_close(found, torch.tensor([[60.0, 40, 90, 80]]), rtol=0, atol=1)


def test_motion_does_not_take_the_only_thing_in_view_for_a_sway():
    def frame(x):
        return np.where(draw([box(x, 40, 40, 40)]) != draw([]), draw([box(x, 40, 40, 40)]), 150)

    detect = detectors.load("motion")
    detect(frame(60))
    assert len(detect(frame(66))["boxes"])


@pytest.mark.parametrize("size", [(1, 1), (2, 50), (5, 4)])
def test_motion_takes_a_tiny_frame(size):
    detect, rng = detectors.load("motion"), np.random.default_rng(0)
    for _ in range(3):
        assert detect(rng.integers(0, 256, (*size, 3), np.uint8))["boxes"].isfinite().all()
