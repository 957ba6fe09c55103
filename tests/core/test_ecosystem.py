from contextlib import nullcontext
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from gputrack import Tracker
from gputrack.tracks import to_pandas
from tests.core.world import HEIGHT, WIDTH, assert_agree, box, draw, pair, started


@pytest.mark.parametrize("form", ["XYXY", "XYWH", "CXCYWH"])
def test_tv_tensors_go_in_and_come_out(form, device):
    image = v2.functional.to_image(draw(pair(0)))
    boxes = tv_tensors.BoundingBoxes(pair(0), format="XYXY", canvas_size=(HEIGHT, WIDTH))
    boxes = v2.ConvertBoundingBoxFormat(form)(boxes)
    tracker = Tracker(device=device)
    tracker.add(image, boxes)
    assert tracker.tracks.boxes.tolist() == pair(0)
    for detections in (boxes, {"boxes": boxes}):
        tracks = Tracker(device=device).update(image, detections)
        assert type(tracks.boxes) is torch.Tensor
        assert tracks.boxes.tolist() == pair(0)
    flipped = v2.functional.horizontal_flip(tracks.to_bounding_boxes(image.shape[-2:]))
    assert flipped[0].tolist() == box(WIDTH - 40, 15)


@pytest.mark.parametrize("mode", ["plain", "no_grad", "inference_mode", "autocast", "double"])
def test_torch_modes_change_nothing_and_grow_no_graph(mode, device):
    modes = {"no_grad": torch.no_grad(), "inference_mode": torch.inference_mode()}
    modes["autocast"] = torch.autocast(device.type)
    frames = [v2.functional.to_image(draw(pair(step))) / 255 for step in range(4)]
    loader = torch.utils.data.DataLoader(frames, batch_size=1)
    gain = torch.ones((), requires_grad=True)
    tracker, reference = Tracker(device=device), Tracker(device=device)
    for step, batch in enumerate(loader):
        expected = reference.update(draw(pair(step)), pair(step))
        # The last step runs outside the mode, on state that was made inside it.
        torch.set_default_dtype(torch.float64 if mode == "double" and step < 3 else torch.float32)
        try:
            with modes.get(mode if step < 3 else "", nullcontext()):
                tracks = tracker(batch * gain, torch.tensor(pair(step)) * gain)
        finally:
            torch.set_default_dtype(torch.float32)
        assert_agree(tracks, expected, device)
    assert not any(value.requires_grad for value in tracker.state_dict().values())


def test_supervision_in_and_out(device):
    sv = pytest.importorskip("supervision")
    given = sv.Detections(np.array(pair(0)), None, np.array([0.75, 1.0]), np.array([4, 0]))
    tracker = Tracker(device=device)
    assert not len(tracker.update(draw([]), sv.Detections.empty()).to_supervision())
    tracker.update(draw(pair(0)), given)
    tracker.add(draw(pair(0)), box(90, 50), labels="cat")
    out = tracker.tracks.to_supervision()
    assert out.xyxy[:2].tolist() == pair(0)
    assert (out.tracker_id.tolist(), out.confidence.tolist()) == ([1, 2, 3], [0.75, 1, 1])
    assert (out.class_id[:2].tolist(), out["class_name"][2]) == ([4, 0], "cat")
    assert (sv.BoxAnnotator().annotate(draw([]), out) != draw([])).any()


def test_a_run_as_a_pandas_table(device):
    pytest.importorskip("pandas")
    tracker = started(steps=0, device=device)
    run = [Tracker().tracks, *(tracker.update(draw(pair(step))) for step in (1, 2))]
    table = to_pandas(iter(run))
    assert table[["frame", "id"]].to_numpy().tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    assert table[["x1", "y1", "x2", "y2"]].to_numpy()[2:].tolist() == run[2].boxes.tolist()
    assert (set(table.label), set(table.status)) == ({"left", "7"}, {"TRACKING"})
    assert list(to_pandas([])) == list(table) == ["frame", *run[2].to_pandas()]


def test_rows_can_be_chosen(device):
    tracks = started(device=device).tracks
    for rows in (1, -1, [1], slice(1, None), tracks.ids == 2, np.array([False, True])):
        assert tracks[rows].label_text() == ["7"]
    assert [row.ids.item() for row in tracks] == [1, 2]


def test_tables_show_labels_as_text():
    label, tracker = "<b>a & b</b>\n", Tracker()
    assert "targets=0" in repr(tracker)
    tracker.add(draw([]), [box(5, 6)] * 30, labels=label)
    for shown in (tracker, tracker.tracks):
        lines = repr(shown).splitlines()
        assert len(lines) == 23
        assert lines[2].split()[-6:] == ["TRACKING", "1.00", "5.0", "6.0", "25.0", "34.0"]
        parser, cells = HTMLParser(), []
        parser.handle_data = cells.append
        parser.feed(shown._repr_html_())
        assert cells.count(label) == 20
