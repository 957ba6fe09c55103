"""The detector beside the tracker, on frames that are handed over one by one."""

import time
from collections import Counter
from threading import Semaphore

import numpy as np
import pytest
import torch

from gputrack import InputError, Status, Tracker, scenes
from gputrack.io.live.camera import Capture
from gputrack.run.watch import steps as module
from gputrack.run.watch.detection import DetectorThread, Turns
from gputrack.run.watch.steps import LiveSteps
from scripts.fake_cameras import Footage, detect, frames
from tests.live.support import until

CPU = torch.device("cpu")


@pytest.fixture
def make():
    made = []

    def make(detector, cameras=1, every=1, forget=600):
        tracker, names = Tracker("fast", device=CPU), [f"c{i}" for i in range(cameras)]
        made.append(LiveSteps(tracker, DetectorThread(detector, CPU), names, every, forget))
        return made[-1]

    yield make
    for steps in made:
        steps.close()


@pytest.fixture
def patient(monkeypatch):
    """Every detector counts as quick."""
    monkeypatch.setattr(module, "_PATIENCE", 600)
    monkeypatch.setattr(module, "_SHARE", 1e6)


def capture(index, footage=None, image=None):
    image = frames(footage or Footage())[index % 64] if image is None else image
    return Capture(image, index, index / 10, time.monotonic())


@pytest.mark.parametrize(("cameras", "every", "together"), [(10, 5, 10), (10, 5, 1), (7, 3, 7)])
def test_cameras_take_even_turns(cameras, every, together):
    turns, runs, loads = Turns(cameras, every), [], []
    for _ in range(30 * every):
        before = len(runs)
        for first in range(0, cameras, together):
            turns.count(streams := range(first, first + together))
            runs += turns.pick(streams)
        loads.append(len(runs) - before)
    assert set(Counter(runs).values()) == {30}
    assert max(loads) == -(-cameras // every)


@pytest.mark.parametrize("slow", [6, 12])
def test_cameras_with_a_gap_before_every_frame_starve_no_other(slow):
    turns, runs = Turns(12, 4), []
    for _ in range(40):
        for stream in range(slow):
            turns.hurry(stream)
        turns.count(range(12))
        runs += turns.pick(range(12))
    assert Counter(runs) == dict.fromkeys(range(12), 10)


def test_the_detector_gets_one_batch_of_the_cameras_that_are_due(make, patient):
    batches = []
    steps = make(lambda images: batches.append(len(images)) or detect(images), 4, every=2)
    for index in range(6):
        tracks = steps(dict.fromkeys(range(4), capture(index)))
    assert batches == [2] * 6
    for own in tracks.values():
        assert own.visible.all()
        assert scenes.overlap(own.boxes, Footage().boxes(5)).min() > 0.7


@pytest.mark.parametrize(
    "detector",
    [lambda image: detect([image])[0], lambda _: [[1, 2, 30, 40], [1, 2, 30, 40]], lambda _: []],
)
def test_a_function_of_one_frame_is_called_for_each(detector):
    images = dict(enumerate(frames(Footage())[:2]))
    thread = DetectorThread(detector, CPU)
    for _ in range(2):
        found = thread.submit(images).result(60)
        assert np.array_equal(found, [detector(image) for image in images.values()])
    thread.close()


def test_each_camera_has_its_own_background():
    thread, still = DetectorThread("motion", CPU), frames(Footage())[0]
    moved = still.copy()
    moved[30:70, 20:50] = 255
    thread.submit({0: still, 1: moved}).result(60)
    found = thread.submit({0: moved, 1: moved}).result(60)
    thread.close()
    assert [len(each["boxes"]) for each in found] == [1, 0]


def test_a_slow_detector_holds_up_no_step_and_its_boxes_are_brought_forward(make):
    supervision = pytest.importorskip("supervision")
    # In the detector's 8 frames, the target moves by more than its width.
    x = 10 + 4 * np.arange(40)[:, None]
    scene = scenes.Scene(np.stack([x, 0 * x + 40, x + 24, 0 * x + 72], -1), (200, 112))
    images, gate = list(scene), Semaphore(0)

    def slow(batch):
        gate.acquire(timeout=120)
        boxes = scene.boxes[[image is batch[0] for image in images].index(True)]
        names = {"class_name": np.array(["cart"])}
        return [supervision.Detections(boxes, class_id=np.array([7]), data=names)]

    steps, run = make(slow), []
    for index, image in enumerate(images):
        if index % 8 == 0 and index:
            gate.release()
            until(steps._future.done)
        run.append(steps({0: capture(index, image=image)})[0])
    gate.release()
    assert [tracks.ids.tolist() for tracks in run] == [[]] * 8 + [[1]] * 32
    boxes = torch.stack([tracks.boxes for tracks in run[8:]])
    assert scenes.overlap(boxes, scene.boxes[8:]).min() > 0.7
    assert (run[-1].status.item(), run[-1].label_text()) == (Status.TRACKING, ["cart"])


def test_ids_outlast_a_gap_and_a_new_size_but_not_a_long_silence(make, patient):
    steps, large = make(detect, 2, every=3, forget=100), Footage((352, 240))
    for index in range(8):
        before = steps({0: capture(index), 1: capture(index)})
    for index in range(30, 34):
        after = steps({0: capture(index, large), 1: capture(index)._replace(arrived=-1e9)})
    assert after[0].ids.tolist() == before[0].ids.tolist()
    assert scenes.overlap(after[0].boxes, large.boxes(33)).min() > 0.7
    assert steps.forget(fresh=[1]) == []
    assert steps.forget() == [1]
    for index in range(34, 38):
        again = steps({1: capture(index)})[1]
    assert again.visible.sum() == 2
    assert not set(again.ids.tolist()) & set(before[1].ids.tolist())


@pytest.mark.parametrize("fault", [ZeroDivisionError, InputError])
def test_a_detector_may_fail_now_and_then_but_not_for_good(fault, make, patient, caplog):
    failing = False

    def detector(images):
        if failing and fault is ZeroDivisionError:
            raise fault
        return [boxes * (np.nan if failing else 1) for boxes in detect(images)]

    steps = make(detector)
    for index in range(16):
        failing = index == 3 or index > 6
        assert len(steps({0: capture(index)})[0]) == 2
    assert caplog.text.count("the detector failed on camera c0") == 10
    with pytest.raises(fault):
        steps({0: capture(16)})
    with pytest.raises(fault):  # one that has never worked
        make(detector)({0: capture(0)})
