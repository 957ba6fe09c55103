"""Calls of each operation at awkward sizes: three targets in two unlike pictures."""

from functools import partial

import torch

from gputrack.ops import (
    contour,
    correlation,
    earth_mover,
    features,
    flow,
    galleries,
    histogram,
    mean_shift,
    mixture,
    noise,
    ring,
    surroundings,
    templates,
)
from gputrack.ops.crops import crops
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.histogram import Sampling
from tests.ops.support import random_boxes, tensor, texture

SAMPLINGS = {
    "hsv": Sampling("hsv", (7, 5, 3), "diagonal", "ellipse", 10),
    "rg": Sampling("rg", (13, 9, 1), "epanechnikov", "box", 3),
    "ring": Sampling("rgb", (5, 1, 6), "flat", "ring", 7),
}


def scene(device):
    """An HWC picture and a strided BGR crop; boxes on the border, outside, tiny and too large."""
    whole = torch.from_numpy(texture(0)).to(device).permute(2, 0, 1)
    crop = torch.from_numpy(texture(1, 97, 250)).to(device).permute(2, 0, 1).contiguous()
    pictures = [Picture(whole), Picture(crop[:, 5:88, 3::2], bgr=True)]
    boxes = tensor(random_boxes(2, 3, 2), device)
    boxes[0, 1] = tensor([-300.2, -200.7, -250.4, -170.1], device)
    boxes[1, 1] = tensor([40.3, 30.6, 42.2, 31.1], device)
    boxes[2, 1] = tensor([-21.3, -3.6, 152.2, 11.1], device)
    return Frames(pictures, torch.tensor([1, 0, 1], device=device)), boxes


def cases(device):
    frames, boxes = scene(device)
    generator = torch.Generator().manual_seed(0)

    def rand(*shape):
        return torch.rand(*shape, generator=generator).to(device)

    key, age = noise.keys(5, torch.arange(3, device=device)), (rand(3) * 2**31).long()
    calls = {
        f"uniform-{count}": partial(noise.uniform, key, age, purpose=purpose, count=count)
        for purpose, count in [(0, 1), (255, 257)]
    }
    for name, sampling in SAMPLINGS.items():
        model = histogram.histograms(frames, boxes + 2.5, sampling=sampling)[:, 0]
        for function, extra, settings in [
            (histogram.histograms, [], {}),
            (histogram.bhattacharyya, [model], {}),
            (histogram.mean_lookup, [rand(sampling.size, 3).T], {}),
            (surroundings.belonging, [torch.stack([model, model.flip(0)], 1)], {}),
            (mean_shift.mean_shift, [model], {"iterations": 2, "tolerance": 0.4}),
        ]:
            call = partial(function, frames, boxes, *extra, sampling=sampling, **settings)
            calls[f"{function.__name__}-{name}"] = call

    windows = boxes[:, 0] + tensor([-7.3, -5.1, 9.4, 6.2], device)
    for modes, side, cells in [(1, 2, 0), (5, 13, 23), (32, 7, 17)]:
        means, variances = 0.2 + 0.3 * rand(3, modes, 5), 0.002 + 0.02 * rand(3, modes, 5)
        model = torch.cat([rand(3, modes, 1) / modes, means, variances], 2)
        calls[f"mixture_similarity-{modes}"] = partial(
            mixture.mixture_similarity,
            *(frames, boxes, windows, model, rand(3, modes)),
            **{"side": side, "cells": cells, "labelled": modes == 5},
        )
        if modes < 32:
            call = partial(mixture.mode_moments, frames, boxes[:, 0], model, side=side)
            calls[f"mode_moments-{modes}"] = call

    calls["crops"] = partial(crops, frames, boxes[:, 1], rand(3, 3), side=9)
    calls["peaks-many"] = partial(correlation.peaks, rand(3, 2, 19, 19), count=3)
    calls["peaks-few"] = partial(correlation.peaks, rand(2, 1, 6, 6) - 0.6, count=5)

    for cells, cell, rows in [(13, 2, [4]), (3, 3, [1, 3, 5])]:
        active = torch.tensor([row in rows for row in range(6)], device=device).view(3, 2)
        grid = features.Grid(cells, cell, 0.5)
        calls[f"features-{cells}"] = partial(features.features, frames, boxes, active, grid=grid)
    return calls | model_cases(frames, boxes, rand) | paper_cases(frames, boxes, rand)


def model_cases(frames, boxes, rand):
    """Filters, templates and galleries, at sizes that leave part of each block empty."""
    frames, boxes = frames[:2], boxes[:2].flip(1) + tensor([0, 0, 0.3, 0.4], boxes.device)
    rates, sampling = tensor([0, 0.7], boxes.device), SAMPLINGS["hsv"]
    large, small = features.Grid(24, 2, 0.5), features.Grid(9, 2, 0.5)
    filters, template = (rand(2, 2, 12, 12, 16) - 0.5) / 20, (rand(2, 3, 81 * 16) - 0.5) / 20
    regions, gallery = boxes[:, 1], rand(3, 2, 2 * sampling.size) / sampling.size
    active, views = rates[:, None] * rand(2, 2).argsort(1) > 0, boxes[:, 1:] + rand(2, 4, 4)
    peaks, colors = (rand(2, 2) / 2, rand(2, 2) + 0.6), rand(2, 2, sampling.size)
    known, both_rates = (frames, boxes, *gallery[:2]), torch.stack([rates, rates / 2], 1)
    calls = [
        partial(correlation.respond, frames, boxes, active, *filters, rand(2, 2), grid=large),
        partial(correlation.train, frames, regions, *filters, *peaks, rates, grid=large, rounds=1),
        partial(surroundings.belonging, frames, boxes, colors, rates > 0, sampling=sampling),
        partial(templates.align, frames, regions, template, grid=small),
        partial(templates.learn_template, frames, views, template, rates, grid=small),
        partial(galleries.compare_gallery, *known, rates > 0, sampling=sampling),
        partial(galleries.learn_gallery, *known, gallery[2], both_rates, sampling=sampling),
    ]
    return {call.func.__name__: call for call in calls}


def paper_cases(frames, boxes, rand):
    """The ring, contours, the Earth Mover's distance and optical flow."""
    device, colors = boxes.device, rand(3, 2, 125) / 60
    lattice, normals = {"levels": 5, "count": 131, "reach": 1.7}, {"lines": 19, "spacing": 0.05}
    edges = normals | {"length": 4, "threshold": 20, "deviation": 1.5}
    grey = tensor([texture(seed, 31, 38, 2.0)[..., 0] / 255 for seed in range(3)], device)
    blank = grey * tensor([1, 0, 1], device)[:, None, None]
    regions = tensor([[0, 0, 99, 99], [0, 0, 99, 99], [8.5, 4, 30, 22]], device)
    points = rand(3, 37, 2) * 90
    valid, shared = rand(2, 3, 37) < tensor([0.7, 0, 1], device)[:, None]
    starts = tensor([[[15, 14], [20.5, 9.25], [0, 30], [50, -4], [31, 22]]] * 2, device)
    calls = [
        partial(ring.posteriors, frames, boxes, colors, **lattice),
        partial(ring.mask_match, frames, boxes, colors, rand(3, 131), **lattice),
        partial(contour.border_contrast, frames, boxes, **normals, length=3, full=70),
        partial(contour.edge_support, frames, boxes, **edges),
        partial(contour.fit_ellipse, frames, boxes, 1 + rand(3, 2), climbs=2, **edges),
        partial(earth_mover.marginals, frames, boxes, bins=7, side=3),
        partial(
            earth_mover.earth_mover, frames, boxes, rand(3, 2, 3, 6).softmax(3), bins=6, side=3
        ),
        partial(flow.grey_windows, frames, boxes[:, 1], cells=17),
        partial(flow.good_features, blank, regions, count=21, quality=0.05),
        partial(
            flow.round_trip, grey[:2], grey[:2].roll(1, 2), starts, levels=2, radius=2, iterations=2
        ),
        partial(flow.median, points.round(), valid),
        partial(flow.near_any, rand(3, 35, 2) * 90, points, valid, distance=7),
        partial(flow.shared_share, boxes, points, valid, shared),
    ]
    return {call.func.__name__: call for call in calls}
