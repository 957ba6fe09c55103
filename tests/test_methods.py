"""What every method must do, and every pairing of a cue with a filter."""

import math

import pytest
import torch

from gputrack import Tracker, cues, filters, methods
from gputrack.cues.base import Cue
from gputrack.filters.base import Filter
from gputrack.methods.recipe import Recipe
from tests.core.world import assert_sane, box, draw, overlap
from tests.networks.support import Blob

WITH_EXCLUSION = ("hybrid", "fast", "siamese")


def path(step):
    """Three things on curves that never meet."""
    return [
        box(12 + 2.5 * step, 14 + 6 * math.sin(step / 4)),
        box(150 - 2 * step, 90 - 0.3 * step, 30, 22),
        box(160 + 8 * math.sin(step / 5), 10 + step, 22, 22),
    ]


def follow(method, device, steps, rows=3, tint=1, **settings):
    """Return the Tracks of each step, for the first `rows` things."""
    tracker = Tracker(method, device=device, **settings)
    first, *rest = ((draw(path(step)) * tint).astype("uint8") for step in range(steps + 1))
    tracker.add(first, path(0)[:rows])
    return [tracker.update(frame) for frame in rest]


def overlaps(history):
    return torch.stack([overlap(tracks, path(step)) for step, tracks in enumerate(history, 1)])


def exported(module, base):
    kinds = (getattr(module, name) for name in module.__all__)
    return [k for k in kinds if isinstance(k, type) and issubclass(k, base) and k is not base]


def make(cue):
    return cue(network=Blob()) if cue is cues.Siamese else cue()


@pytest.mark.parametrize("method", methods.NAMES)
def test_follows_a_known_path(method, device):
    history = follow(method, device, 30)
    assert overlaps(history).min() > 0.55 and overlaps(history).mean() > 0.75
    assert all(tracks.visible.all() for tracks in history)
    speed = torch.stack([tracks.velocities[1, 0] for tracks in history[15:]]).mean()
    assert -75 < speed < -45


@pytest.mark.parametrize("method", [m for m in methods.NAMES if m not in WITH_EXCLUSION])
def test_a_track_is_the_same_without_the_other_targets(method, device):
    together, alone = follow(method, device, 8), follow(method, device, 8, rows=1)
    for a, b in zip(together, alone, strict=True):
        tolerance = 1e-3 if device.type == "cpu" else 2.0  # a GPU's sums come in any order
        torch.testing.assert_close(a.boxes[:1], b.boxes, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", methods.NAMES)
def test_the_backends_agree(method, device):
    """Closely at first; later, rounding may have tipped a resampling or a choice of scale."""
    # Untinted, the yellow thing's red and blue edges tie, and rounding picks one for its HOG.
    tint = (1, 1, 0.8) if method in WITH_EXCLUSION else 1
    plain, tuned = (follow(method, device, 4, tint=tint, backend=b) for b in ("torch", "auto"))
    torch.testing.assert_close(plain[0].boxes, tuned[0].boxes, rtol=0, atol=0.1)
    torch.testing.assert_close(plain[-1].boxes, tuned[-1].boxes, rtol=0, atol=1.5)
    assert torch.equal(plain[-1].status, tuned[-1].status)


@pytest.mark.parametrize("method", methods.NAMES)
def test_a_covered_lens_gives_no_nan_and_no_runaway_box(method, device):
    tracker = Tracker(method, device=device, fps=10)
    tracker.add(draw(path(0)), path(0))
    for step in range(1, 6):
        before = tracker.update(draw(path(step)))
    for _ in range(40):
        tracks = tracker.update(0 * draw([]))
        assert_sane(tracks)
    assert not tracks.visible.any()
    growth = (tracks.boxes[:, 2:] - tracks.boxes[:, :2]) / (
        before.boxes[:, 2:] - before.boxes[:, :2]
    )
    assert growth.min() > 0.5 and growth.max() < 2


# Fusion needs two cues, and the test after this one gives it them.
@pytest.mark.parametrize(
    "filter", [f for f in exported(filters, Filter) if f is not filters.Fusion]
)
@pytest.mark.parametrize("cue", exported(cues, Cue))
def test_every_cue_works_under_every_filter(cue, filter, device):
    # An outline or a motion cannot tell targets apart, so such a cue gets colour beside it.
    chosen = (make(cue),) if cue.identifies else (cue(), cues.ColorHistogram())
    history = follow(Recipe(filter=filter(), cues=chosen), device, 8)
    assert_sane(history[-1])
    assert overlaps(history)[-1].min() > 0.5


@pytest.mark.parametrize("filter", exported(filters, Filter))
def test_all_cues_work_together(filter, device):
    recipe = Recipe(filter=filter(), cues=tuple(map(make, exported(cues, Cue))))
    assert overlaps(follow(recipe, device, 6))[-1].min() > 0.6
