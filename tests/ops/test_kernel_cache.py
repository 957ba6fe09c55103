"""The compiled Numba kernels on disk: when they are reused, and when they must not be."""

import os
import shutil
import subprocess
import sys

import pytest

import gputrack

COMPARE = """
import torch
from gputrack.ops import noise
from gputrack.ops.numba import noise as twin

key = torch.arange(3)
draws = [module.uniform(key, key, purpose=1, count=5) for module in (noise, twin)]
print(torch.equal(*draws))
"""
# Stands in for a read-only installation and home folder, which root could write to regardless.
READ_ONLY = """
from numba.core import caching

def refuse(self):
    raise PermissionError("read-only file system")

caching._CacheLocator.ensure_cache_path = refuse
"""


def compiles(folder, program=COMPARE):
    """Check a kernel against its definition in a new process; return whether that compiled it."""
    result = subprocess.run(
        [sys.executable, "-B", "-c", program],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == "True", result.stderr
    return "compiling" in result.stderr


def test_numba_works_where_its_cache_cannot_be_written(tmp_path):
    assert compiles(tmp_path, READ_ONLY + COMPARE)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(
    ("module", "change"),
    [("ops/noise.py", "GOLDEN += 2"), ("ops/numba/runtime.py", "UNUSED = 1")],
    ids=["constant", "helper"],
)
def test_a_kernel_is_cached_until_an_upgrade_changes_a_file_that_it_uses(tmp_path, module, change):
    package = tmp_path / "gputrack"
    shutil.copytree(gputrack.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    assert compiles(tmp_path)
    assert not compiles(tmp_path)

    with (package / module).open("a") as source:
        print(change, file=source)
    assert compiles(tmp_path)
