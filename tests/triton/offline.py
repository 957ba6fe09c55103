"""Compile kernels for a GPU that is not there, through Triton's own argument specialisation."""

import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget


@contextmanager
def compiling(capability):
    """Turn each launch into a compilation; yield the compiled kernels by hash."""
    compiled, run = {}, triton.JITFunction.run
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # Triton keeps a cache for each device.
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )

    def build(self, *arguments, warmup, **options):
        kernel = run(self, *arguments, warmup=True, **options)
        compiled[kernel.hash] = kernel

    with (
        patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)),
        patch.object(triton.JITFunction, "run", build),
    ):
        yield compiled


def resources(kernel):
    """Registers a thread, bytes of stack and local memory (spills), and bytes of shared memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        text = subprocess.check_output(command, text=True)
    used = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    return used["REG"], used["STACK"] + used["LOCAL"], kernel.metadata.shared
