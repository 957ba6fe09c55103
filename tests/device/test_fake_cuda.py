"""What a step asks of a GPU, shown without one. Each check also meets the faults it is for."""

from contextlib import contextmanager
from importlib.util import find_spec
from itertools import cycle
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch._subclasses import fake_tensor

from gputrack import Tracker
from gputrack.cues import Siamese
from gputrack.methods import NAMES, get
from gputrack.networks.nanotrack import NanoTrack
from gputrack.ops import tensors
from gputrack.ops.frames import Frames, Picture
from tests.device.fake_cuda import FEW, FRAME, MANY, boxes, counted_launches, fake_cuda, life, start
from tests.networks.support import Blob

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")
BOX = np.array([[40, 40, 88, 136]], np.float32)
ONE_FRAME = [(torch.uint8, FRAME.size, True)]
CALLS = {
    "update": lambda tracker: tracker.update(FRAME),
    "add": lambda tracker: tracker.add(FRAME, BOX),
    "remove": lambda tracker: tracker.remove([2]),
}


def check_traffic(record, call):
    assert not record.read_backs, "a read-back"
    assert all(smooth for *_, smooth in record.uploads), "an upload that waits"
    assert call != "update" or record.uploads == ONE_FRAME, "an upload besides the frame"


def check_same_count(few, many):
    assert few.operations.total() > 0
    assert few.operations == many.operations, "the count grows"


def check_life(method, backend):
    records, columns = life(method, backend)
    assert not records["first"].read_backs
    for name in CALLS:
        check_traffic(records[name], name)
    check_same_count(records["few"], records["update"])
    assert {(len(c), str(c.device)) for c in columns.values()} == {(MANY, "cuda:1")}
    return records["update"].operations


@pytest.mark.parametrize("method", NAMES)
def test_no_call_waits_and_a_thousand_targets_take_the_operations_of_ten(method):
    # NanoTrack's layers take long to fake at each size, so the next test has them.
    settings = {"network": Blob()} if method == "siamese" else {}
    check_life(get(method).with_settings(**settings) if settings else method, "torch")


@pytest.mark.slow
def test_nanotrack_runs_in_half_precision_and_never_waits():
    cue, device = Siamese(network=NanoTrack(), precision="float16"), torch.device("cuda:1")
    with fake_cuda() as watch:
        pixels = torch.empty(3, 90, 90, dtype=torch.uint8, device=device)
        boxes = torch.empty(2, 4, device=device)
        frames = Frames([Picture(pixels)], boxes[:, 0].long())
        response = cue.search(cue.start(frames, boxes), frames, boxes)
    assert not watch.record.read_backs and watch.record.operations["convolution"] > 50
    assert {p.dtype for p in cue._runner(device).network.parameters()} == {torch.float16}
    assert response.boxes.dtype == torch.float32 and response.boxes.device == device


@needs_triton
@pytest.mark.parametrize(("method", "bound"), [("color_pf", 190), ("hybrid", 130)])
def test_launches_stay_under_their_bound(method, bound):
    operations = check_life(method, "triton")
    assert operations["triton"] > 0
    assert operations.total() < bound


@needs_triton
def test_hybrid_writes_little_over_a_megabyte_a_target():
    assert life("hybrid", "triton")[0]["update"].written <= MANY * 1.15e6


@needs_triton
def test_hybrid_takes_under_280_operations_with_detections():
    with fake_cuda() as watch, counted_launches(watch):
        tracker = start("hybrid", FEW, "triton")
        tracker.update(FRAME, boxes(FEW))
        record = watch.during(tracker.update, FRAME, boxes(FEW))
    assert len(record.read_backs) == 1 and record.operations.total() < 280


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("method", ["face", "color_contour", "color_flow"])
def test_the_costliest_papers_take_300_operations_and_a_megabyte_a_target(method):
    assert check_life(method, "triton").total() <= 300
    assert life(method, "triton")[0]["update"].written <= MANY * 1e6


def test_frames_on_the_device_stay_there_and_detections_cost_one_read_back():
    with fake_cuda() as watch:
        tracker = start("color_pf", FEW)
        frame = torch.empty(3, 1080, 1920, dtype=torch.uint8, device="cuda:1")
        tracker.update(frame)
        record = watch.during(tracker.update, frame)
        assert not record.uploads and not record.read_backs
        assert len(watch.during(tracker.update, frame, BOX).read_backs) == 1
        embedded = {"boxes": BOX, "embeddings": torch.empty(1, 8, device="cuda:1")}
        assert len(watch.during(tracker.update, frame, embedded).read_backs) == 1


def test_a_tracker_from_the_cpu_goes_on_on_the_device():
    tracker = start("color_pf", FEW, device="cpu")
    with fake_cuda():
        assert tracker.to("cuda:1").update(FRAME).boxes.device == torch.device("cuda:1")


@contextmanager
def planted(fault):
    """Run `fault` on the targets' boxes inside every add, update and remove."""
    running = Tracker._running

    @contextmanager
    def faulty(tracker):
        with running(tracker):
            yield
            fault(tracker._table.columns["boxes"])

    with patch.object(Tracker, "_running", faulty):
        yield


NEEDS_VALUES = fake_tensor.DataDependentOutputException, fake_tensor.DynamicOutputShapeException
FAULTS = {
    "item": (lambda x: x.sum().item(), NEEDS_VALUES, None),
    "if": (lambda x: bool(x.any()), NEEDS_VALUES, None),
    "mask": (lambda x: x[x[:, 0] > 0], NEEDS_VALUES, None),
    "nonzero": (lambda x: x.nonzero(), NEEDS_VALUES, None),
    "stray": (lambda x: x + torch.ones(4), RuntimeError, "device"),
    "other GPU": (lambda x: x + torch.ones(4, device="cuda:0"), RuntimeError, "device"),
    "cpu": (lambda x: x.cpu(), AssertionError, "a read-back"),
    "inverse": (lambda x: torch.linalg.inv(x[:2, :2]), AssertionError, "a read-back"),
    "to": (lambda x: torch.ones(4).to(x.device), AssertionError, "waits"),
    "literal": (lambda x: torch.tensor([1, 2], device=x.device), AssertionError, "waits"),
    "list index": (lambda x: x[:, [1, 0]], AssertionError, "waits"),
}


def test_each_kind_of_fault_is_caught():
    with fake_cuda() as watch:
        tracker = start("color_pf", FEW)
        tracker.update(FRAME)
        table = tracker._table
        for (fault, error, message), name in zip(FAULTS.values(), cycle(CALLS)):
            tracker._table = table
            with planted(fault), pytest.raises(error, match=message):
                check_traffic(watch.during(CALLS[name], tracker), name)


def test_a_second_upload_and_a_loop_over_targets_are_caught():
    def loop(boxes):
        tensors.upload(torch.ones(4), boxes.device)
        return [box + 1 for box in boxes]

    records = []
    with fake_cuda() as watch:
        for tracker in (start("color_pf", FEW), start("color_pf", FEW + 1)):
            tracker.update(FRAME)
            with planted(loop):
                records.append(watch.during(tracker.update, FRAME))
    with pytest.raises(AssertionError, match="besides the frame"):
        check_traffic(records[0], "update")
    with pytest.raises(AssertionError, match="the count grows"):
        check_same_count(*records)
