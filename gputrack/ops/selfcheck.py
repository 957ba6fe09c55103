"""Run a backend's hot operations on a tiny input, and compare them with the definitions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gputrack.ops import (
    background,
    cells,
    contour,
    correlation,
    earth_mover,
    features,
    flow,
    galleries,
    histogram,
    masks,
    mean_shift,
    mixture,
    noise,
    ring,
    surroundings,
    templates,
)
from gputrack.ops.boxes import iou
from gputrack.ops.climb import pick
from gputrack.ops.crops import crops
from gputrack.ops.dispatch import using
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.fusing import fused, row_numbers

TOLERANCE = 1e-3
"""Rounding stays well under this, and one misplaced sample point well over it."""


def check(backend: str, device: torch.device) -> dict[str, float | str]:
    """Return each operation's largest error against its definition on the CPU.

    Where the operation raised, the exception's text stands in place of the error.
    """
    report: dict[str, float | str] = {}
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        for name, call in _calls().items():
            with using("torch"):
                expected = _run(call, torch.device("cpu"))
            try:
                with using(backend):
                    report[name] = float((_run(call, device) - expected).abs().max())
            except Exception as error:  # A compiler or a driver may raise anything.
                report[name] = f"{type(error).__name__}: {error}"
    return report


def faults(report: dict[str, float | str]) -> list[str]:
    """Describe the entries of `check`'s report that fail. NaN fails."""
    return [
        f"{name} raised {error}" if isinstance(error, str) else f"{name} is off by {error:.3g}"
        for name, error in report.items()
        if isinstance(error, str) or not error <= TOLERANCE
    ]


def _run(call: partial[Any], device: torch.device) -> Tensor:
    """Run `call` on `device`; return all its results as one float64 vector on the CPU."""

    def move(row: Tensor | list[Picture]) -> Tensor | Frames:
        if isinstance(row, Tensor):
            return row.to(device)
        pictures = [Picture(picture.pixels.to(device), picture.bgr) for picture in row]
        return Frames(pictures, torch.arange(len(row), device=device))

    result = call.func(*map(move, call.args), **call.keywords)
    parts = result if isinstance(result, tuple) else (result,)
    return torch.cat([part.cpu().double().flatten() for part in parts])


def _calls() -> dict[str, partial[Any]]:
    """Two targets in two pictures of unlike size and layout; one box reaches past the border."""
    generator = torch.Generator().manual_seed(0)
    rand: Callable[..., Tensor] = partial(
        torch.rand, generator=generator, dtype=torch.float32, device="cpu"
    )
    pictures: Any = [  # `_run` makes `Frames` of them, on its device.
        Picture((rand(3, 29, 37) * 256).byte()),
        Picture((rand(33, 31, 3) * 256).byte().permute(2, 0, 1), bgr=True),
    ]
    boxes = rand(2, 2, 4)
    boxes += boxes.new_tensor([[4, 3, 23, 26], [-6, 11, 15, 40]])
    colors = rand(2, 2, 512).square() / 170
    modes = torch.cat([rand(2, 3, 1) / 2, rand(2, 3, 5) * 0.6, 0.02 + rand(2, 3, 5) / 50], 2)
    key = (rand(2) * 2.0**62).long()
    sampling = histogram.Sampling("rgb", (8, 8, 8), "epanechnikov", "ellipse", 12)
    scene, model = (pictures, boxes), colors[:, 0]
    similarity = partial(mixture.mixture_similarity, side=12, cells=32, labelled=False)
    calls: list[partial[Any]] = [
        partial(noise.uniform, key, key % 97, purpose=3, count=5),
        partial(histogram.histograms, *scene, sampling=sampling),
        partial(histogram.bhattacharyya, *scene, model, sampling=sampling),
        partial(histogram.mean_lookup, *scene, model * 170, sampling=sampling),
        partial(surroundings.belonging, *scene, colors, sampling=sampling),
        partial(mean_shift.mean_shift, *scene, model, sampling=sampling, iterations=2, tolerance=0),
        partial(mixture.mode_moments, pictures, boxes[:, 1], modes, side=12),
        partial(similarity, *scene, boxes[:, 0] * 1.1 - 2, modes, rand(2, 3)),
        partial(features.features, *scene, boxes[..., 0] > 0, grid=features.Grid(8, 2, 2.0)),
        partial(crops, pictures, boxes[:, 1], rand(2, 3), side=9),
        partial(correlation.peaks, rand(2, 1, 16, 16), count=3),
        *_model_calls(scene, colors, sampling, rand),
        *_color_calls(scene, colors, rand),
        *_contour_calls(scene),
        *_flow_calls(pictures, boxes, rand),
        *_mask_calls(pictures, boxes[:, 1], colors, rand),
        partial(_generated, boxes, key, key > key.min()),
    ]
    return {call.func.__name__: call for call in calls}


def _model_calls(
    scene: tuple[Any, Tensor], colors: Tensor, sampling: Any, rand: Callable[..., Tensor]
) -> list[partial[Any]]:
    (pictures, boxes), large, small = scene, features.Grid(16, 2, 0.5), features.Grid(8, 2, 0.5)
    recent, slow = (rand(2, 2, 8, 8, 16) - 0.5) / 10
    template, gallery, rates = (rand(2, 3, 1024) - 0.5) / 10, colors.flatten(1), rand(2)
    rates[0] = 0  # A target that does not learn takes a path of its own.
    view = pictures, boxes[:, 1], recent, slow, rand(2, 2) / 2, rand(2, 2) + 0.6, rates
    active, views = boxes[..., 0] == boxes[1, 1, 0], torch.cat([boxes, boxes + 1.3], 1)
    known, both_rates = (*scene, gallery, gallery.flip(1)), torch.stack([rates, rates / 2], 1)
    return [
        partial(correlation.respond, *scene, active, recent, slow, rand(2, 2), grid=large),
        partial(correlation.train, *view, grid=large, rounds=1),
        partial(templates.align, pictures, boxes[:, 0], template, grid=small),
        partial(templates.learn_template, pictures, views, template, rates, grid=small),
        partial(galleries.compare_gallery, *known, rates > 0, sampling=sampling),
        partial(galleries.learn_gallery, *known, gallery * 2, both_rates, sampling=sampling),
    ]


def _mask_calls(
    pictures: Any, boxes: Tensor, colors: Tensor, rand: Callable[..., Tensor]
) -> list[partial[Any]]:
    # More cells than one block has threads, so that a pass depends on other threads' results.
    n, prior = 20, masks.Prior(2.6, -1.7, 1.8, -0.8, 2.4, 1e-4, 1e-4, 0.0)
    windows, model = boxes + boxes.new_tensor([-7.3, -5.1, 6.4, 4.2]), rand(2, 4, n, n)
    with using("torch"):
        axes = cells.cell_axes(Frames(pictures, torch.arange(2, device="cpu")), boxes, windows, n)
    bins, (known, same) = (rand(2, n, n) * 512).int(), rand(2, 2, n, n)
    sources = torch.arange(n, device="cpu").repeat(2, 2, 1)
    learn = partial(masks.learn_colors, levels=8, floor=0.3, spared=0.7)
    return [
        partial(cells.cell_axes, pictures, boxes, windows, cells=n),
        partial(cells.cell_colors, pictures, windows, cells=n, levels=8),
        partial(background.subtract, model[:, :3] + rand(2, 3, n, n) / 9, model, sources, axes),
        partial(masks.segment, bins, colors, colors[:, 0], known, same, axes, prior=prior),
        partial(learn, bins, known, axes, colors, rand(2, 2)),
    ]


@fused
def _generated(boxes: Tensor, key: Tensor, flags: Tensor) -> tuple[Tensor, ...]:
    """Stands for all kernels that `fused` writes: each dtype, and reads of another row."""
    draws = noise.uniform(key, key % 97, purpose=0, count=2)
    overlaps = iou(boxes, pick(boxes, draws)[1 - row_numbers(key)][:, None])
    return (overlaps + draws.log()).exp().sqrt(), (draws * 9).round().long(), flags ^ (key % 2 > 0)


def _color_calls(
    scene: tuple[Any, Tensor], colors: Tensor, rand: Callable[..., Tensor]
) -> list[partial[Any]]:
    lattice: dict[str, Any] = {"levels": 8, "count": 128, "reach": 1.5}
    templates = rand(2, 2, 3, 10).softmax(3)
    return [
        partial(ring.posteriors, *scene, colors, **lattice),
        partial(ring.mask_match, *scene, colors, rand(2, 128), **lattice),
        partial(earth_mover.marginals, *scene, bins=10, side=4),
        partial(earth_mover.earth_mover, *scene, templates, bins=10, side=4),
    ]


def _contour_calls(scene: tuple[Any, Tensor]) -> list[partial[Any]]:
    normals: dict[str, Any] = {"lines": 16, "length": 5, "spacing": 0.06}
    edges: dict[str, Any] = normals | {"threshold": 300.0, "deviation": 2.0}
    strides = torch.full_like(scene[1][..., 0], 2.0)
    return [
        partial(contour.border_contrast, *scene, **normals, full=500.0),
        partial(contour.edge_support, *scene, **edges),
        partial(contour.fit_ellipse, *scene, strides, climbs=2, **edges),
    ]


def _flow_calls(pictures: Any, boxes: Tensor, rand: Callable[..., Tensor]) -> list[partial[Any]]:
    # Lucas-Kanade must converge, or it would magnify rounding: smooth images, one pixel apart.
    smooth = torch.nn.functional.interpolate(rand(2, 1, 7, 7), (24, 25), mode="bicubic")[:, 0]
    before, after, points = smooth[..., 1:], smooth[..., :-1], 8 + 8 * rand(2, 4, 2)
    valid, shared = rand(2, 2, 4) < 0.7
    return [
        partial(flow.grey_windows, pictures, boxes[:, 1], cells=16),
        partial(flow.good_features, rand(2, 20, 20), boxes[:, 0], count=4, quality=0.01),
        partial(flow.round_trip, before, after, points, levels=2, radius=3, iterations=3),
        partial(flow.median, points, valid),
        partial(flow.near_any, points, points.flip(0), valid, distance=3.0),
        partial(flow.shared_share, boxes, points, valid, shared),
    ]
