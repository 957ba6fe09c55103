"""How kernels are declared, threaded and handed their arguments."""

import gc
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial, wraps
from typing import Any

import numba
import torch
from filelock import FileLock, Timeout
from numba.core import event, types

from gputrack.ops import workers
from gputrack.ops.frames import Frames
from gputrack.ops.numba.compiler import intrinsic, linked, threaded

# With OpenMP, Numba runs on the threads that torch already has, so the two never compete.
if not {"NUMBA_THREADING_LAYER", "NUMBA_THREADING_LAYER_PRIORITY"} & os.environ.keys():
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # type: ignore[attr-defined]

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
FAST = ("reassoc", "contract", "arcp", "nsz", "afn")
_LONGEST_WAIT = 120  # seconds, for a process that may have been stopped while it compiled

prange = range
"""Marks the loop with which a kernel ends, whose rows the threads share."""


def helper(function: Callable[..., Any]) -> Any:
    """Declare a function that kernels call. Python cannot."""
    return linked(function, FAST)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each of its callers, where constant arguments specialise it."""
    return linked(function, FAST, inline=True)


def exact(function: Callable[..., Any]) -> Any:
    """Declare a helper whose arithmetic rounds exactly as torch's does."""
    return linked(function, ())


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function whose `prange` loop runs over targets, on as many threads as torch uses.

    Tensors arrive as contiguous arrays, so outputs must be contiguous tensors to begin with.
    `Frames` arrive as int64 [T, 6]: each target's `Picture.layout`, starting at an address.
    """
    compiled = cache(lambda: threaded(function))

    @wraps(function)
    def launch(*arguments: Any) -> None:
        values, entry = list(map(_argument, arguments)), compiled()
        if workers.rehearsal is not None:
            workers.rehearsal.append(partial(_prepare, entry, values, wait=False))
            return
        if not entry.overloads:
            _prepare(entry, values, wait=True)
        threads = 1 if workers.forked else min(torch.get_num_threads(), _pool(), len(values[0]))
        if not entry(threads or 1, *values):
            raise MemoryError(f"the kernel {function.__name__} could not allocate its arrays")

    return launch


@cache
def _pool() -> int:
    """Start Numba's threads, and return their number."""
    threads, size = torch.get_num_threads(), numba.get_num_threads()
    if torch.get_num_threads() != threads:  # That resets the OpenMP setting which torch shares.
        torch.set_num_threads(threads)
    return size


def _prepare(entry: Any, values: list[Any], wait: bool) -> None:
    """Load a kernel, or compile it. If another process is at that, `wait` for it or else leave."""
    _pool()
    with ExitStack() as stack:
        if folder := entry.stats.cache_path:
            lock = FileLock(os.path.join(folder, f"{entry.__module__}.{entry.__name__}.lock"))
            try:
                stack.enter_context(lock.acquire(_LONGEST_WAIT if wait else 0))
            except (OSError, NotImplementedError) as error:  # Some file systems have no locks.
                if isinstance(error, Timeout) and not wait:
                    return
        # The compiler makes millions of small objects, and each collection also walks torch's.
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        stack.enter_context(event.install_listener("numba:compile", _Announcer(entry)))
        try:
            entry(0, *values)
        except OSError:
            # Writing the cache failed (a full disk, say); the code is compiled all the same.
            entry._cache.disable()


class _Announcer(event.Listener):
    def __init__(self, entry: Any) -> None:
        self._entry = entry

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self._entry:
            name = self._entry.__name__.strip("_")
            print(f"gputrack: compiling the CPU kernel {name} (first use only)", file=sys.stderr)
            if self._entry.stats.cache_path:
                workers.start()

    def on_end(self, event: Any) -> None:
        pass


def _argument(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.contiguous().numpy()
    return value._addressed if isinstance(value, Frames) else value


@intrinsic
def byte_at(context: Any, address: Any) -> Any:
    """Read the uint8 at an address, as int32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(types.CPointer(types.uint8))
        byte = builder.load(builder.inttoptr(arguments[0], pointer))
        return builder.zext(byte, context.get_value_type(types.int32))

    return types.int32(types.int64), generate
