"""Every kernel compiles for three generations of GPU, and keeps its values in registers."""

import pkgutil
from functools import partial
from importlib import import_module

import pytest
import torch

from gputrack.ops import (
    background,
    correlation,
    features,
    flow,
    masks,
    mixture,
    neighbors,
    selfcheck,
)
from gputrack.ops.dispatch import using

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from tests.triton.offline import compiling, resources  # noqa: E402


def kernels():
    """The names of all functions that are launched, as against called: they use `program`."""
    package = import_module("gputrack.ops.triton")
    return {
        name
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        for name, value in vars(import_module(module.name)).items()
        if isinstance(value, triton.JITFunction) and "= program()" in value.src
    }


def calls():
    """The self-check's calls, grown to the sizes that the methods use."""
    small = selfcheck._calls()
    scene, one = small["histograms"].args, torch.ones
    smog = {"side": 12, "cells": 48, "labelled": False}
    grey, points = (one(2, 64, 64),) * 2, one(2, 24, 2)
    bins, plane, colors = one(2, 32, 32).int(), one(2, 32, 32), one(2, 2, 16**3)
    axes, prior = one(2, 3, 2, 32), small["segment"].keywords["prior"]
    learn = partial(masks.learn_colors, levels=16, floor=0.3, spared=0.7)
    grid, taps, view = features.Grid(32, 3, 0.5), one(2, 16, 16, 16), (scene[0], one(2, 4))
    grown = [
        partial(small["cell_colors"], cells=32, levels=16),
        partial(background.subtract, one(2, 3, 32, 32), one(2, 4, 32, 32), axes[:, 0].long(), axes),
        partial(
            masks.segment, bins, colors, colors[:, 0], plane, plane, axes, one(2) > 0, prior=prior
        ),
        partial(learn, bins, plane, axes, colors, one(2, 2)),
        partial(flow.round_trip, *grey, points, levels=3, radius=3, iterations=5),
        partial(small["features"], grid=grid),
        partial(correlation.respond, *scene, one(2, 2) > 0, taps, taps, one(2, 2), grid=grid),
        partial(correlation.train, *view, taps, taps, *one(2, 2, 2), one(2), grid=grid, rounds=1),
        partial(correlation.peaks, one(2, 3, 32, 32), count=3),
        partial(mixture.mixture_similarity, *scene, one(2, 4), one(2, 6, 11), one(2, 6), **smog),
        partial(neighbors.nearest, one(2).long(), points=one(2, 2), groups=one(2).long(), count=3),
    ]
    return (small | {call.func.__name__: call for call in grown}).values()


@pytest.mark.parametrize("capability", [75, 80, 90])
def test_no_kernel_spills(capability):
    with compiling(capability) as compiled, using("triton"):
        for call in calls():
            selfcheck._run(call, torch.device("cpu"))
    assert {kernel.name for kernel in compiled.values()} == kernels() | {"fused_generated"}
    for kernel in compiled.values():
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        _, spilled, shared = resources(kernel)
        assert spilled == 0, kernel.name
        assert shared <= 48 << 10, kernel.name


@triton.jit
def _hoard(values):
    at = values + tl.arange(0, 2048)
    held = tl.load(at)
    tl.store(at, held - tl.sum(held, 0))


def test_a_spill_would_be_seen():
    with compiling(80) as compiled:
        _hoard[(1,)](torch.empty(2048), num_warps=1, maxnreg=32)
    (kernel,) = compiled.values()
    assert resources(kernel)[1] > 0
