"""Whole trackers through the kernels, against the same trackers through the definitions."""

import numpy as np
import pytest
import torch

import gputrack
from tests.ops.support import texture

SMALL = {
    "color_pf": {"particles": 4, "probes": 2, "side": 8},
    "mean_shift": {"side": 8, "iterations": 2},
    "smog": {"particles": 4, "probes": 2, "side": 8, "cells": 16, "modes": 3},
    "hybrid": {"particles": 2, "windows": 1, "cells": 16, "cell": 2, "template": 8}
    | {"mask_cells": 16, "levels": 8},
}


def _follow(device, method):
    scene = texture(4, blur=4.0)
    frames = [np.roll(scene, (step, 2 * step), (0, 1)) for step in range(3)]
    runs = []
    for backend in ("triton", "torch"):
        tracker = gputrack.Tracker(method, device=device, backend=backend, **SMALL[method])
        assert tracker.backend == backend
        tracker.add(frames[0], [[40.3, 30.6, 66.1, 58.2]])
        steps = [tracker.update(frame) for frame in frames[1:]]
        runs.append([(tracks.boxes, tracks.scores, tracks.status) for tracks in steps])
    torch.testing.assert_close(*runs, atol=5e-3, rtol=0)
    assert not torch.equal(runs[0][0][0], runs[0][1][0])


@pytest.mark.parametrize("method", SMALL)
def test_a_tracker_gives_the_same_tracks(run, method):
    run(_follow, method)
