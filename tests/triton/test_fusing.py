"""The kernels that are generated from per-target functions."""

import pytest

from gputrack.ops.dispatch import using
from gputrack.ops.fusing import fused
from tests.ops.fusable import GROUPS, check
from tests.ops.recorded import recorded


@pytest.mark.parametrize("name", GROUPS)
def test_operations_agree_with_torch(run, name):
    run(check, "triton", name, 0, 4)


def test_every_fused_function_compiles_without_spills():
    pytest.importorskip("triton")
    from tests.triton.offline import compiling, resources

    calls = recorded()
    with compiling(80) as compiled, using("triton"):
        for definition, ((args, kwargs), *_) in calls.items():
            fused(definition)(*args, **kwargs)
    assert len(compiled) == len(calls)
    for kernel in compiled.values():
        # CUDA's sine keeps a few words on the stack, to reduce a huge angle.
        stack = 32 if "math.sin" in kernel.asm["ttir"] else 0
        assert resources(kernel)[1] <= stack, kernel.name
