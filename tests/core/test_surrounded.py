"""Telling a target from what is around it: its background, and its neighbours."""

import numpy as np
import pytest
import torch

from gputrack import cues
from gputrack.filters import exclusion
from tests.core.world import box
from tests.ops.support import frames_of, tensor


def needle(x, y):
    """A thin, dark diagonal that fills a tenth of its box of 40 x 40, on grey."""
    v, u = np.mgrid[:160, :320]
    on = (abs((u - x) - (v - y)) <= 2) & (u >= x) & (u < x + 40) & (v >= y) & (v < y + 40)
    return np.where(on, 20, 130).astype(np.uint8)[..., None].repeat(3, 2)


def test_a_search_by_colour_prefers_a_thin_target_to_a_nearer_empty_place(device):
    cue, first, moved = cues.Foreground(), box(30, 60, 40, 40), box(230, 60, 40, 40)
    model = cue.start(frames_of([needle(30, 60)], [0], device), tensor([first], device))
    probes, costs = tensor([[first, moved]], device), tensor([[0, 0.7]], device)
    frames = frames_of([needle(230, 60)], [0], device)
    blob = cue.search(model["first"], model["colors"], frames, probes, costs)
    assert blob.boxes[0].tolist() == pytest.approx(moved, abs=6)


def test_contact_is_mutual_but_only_the_lower_box_covers(device):
    places = [(0, 0), (16, 10), (100, 0), (100, 5)]
    boxes = tensor([box(x, y, 20, 40) for x, y in places], device)
    present = torch.tensor([True, True, True, False], device=device)
    crowd = exclusion.crowd(boxes, present, torch.arange(4, device=device).expand(4, 4))
    shared = 4 * 30 / (20 * 40)
    assert crowd.cover.tolist() == pytest.approx([shared, 0, 0, 0])
    assert crowd.contact.tolist() == pytest.approx([shared / 0.4, shared / 0.4, 0, 1])
