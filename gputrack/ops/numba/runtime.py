"""How kernels are compiled, cached, threaded and handed their arguments."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import numba
import numpy as np
import torch
from numba import extending
from numba.core import event, types

from gputrack.ops.frames import Frames, Picture

# With OpenMP, Numba runs on the threads that torch already has, so the two never compete.
if not {"NUMBA_THREADING_LAYER", "NUMBA_THREADING_LAYER_PRIORITY"} & os.environ.keys():
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # type: ignore[attr-defined]

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
FAST = {"reassoc", "contract", "arcp", "nsz", "afn"}

prange: Any = numba.prange
# Numba's annotations count the typing context among a caller's arguments.
intrinsic: Any = extending.intrinsic
_njit: Any = numba.njit


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": FAST} | options
    try:
        return _njit(cache=True, **options)(function)
    except RuntimeError:
        # Numba found nowhere to write its cache: compile in every process instead.
        return _njit(**options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call."""
    return _compile(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each of its callers, where constant arguments specialise it."""
    return _compile(function, forceinline=True)


def exact(function: Callable[..., Any]) -> Any:
    """Compile a helper whose arithmetic rounds exactly as torch's does."""
    return _compile(function, fastmath=False)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function whose `prange` loop runs over targets, on as many threads as torch uses.

    Tensors arrive as contiguous arrays, so outputs must be contiguous tensors to begin with.
    `Frames` arrive as int64 [T, 6]: each target's `Picture.layout`, starting at an address.
    """
    # Only the explicit loop: Numba would otherwise start threads for every np.zeros too.
    passes = (
        "comprehension",
        "reduction",
        "inplace_binop",
        "setitem",
        "numpy",
        "stencil",
        "fusion",
    )
    options = numba.core.cpu.ParallelOptions(dict.fromkeys(passes, False))
    compiled = _compile(function, parallel=options, fastmath=False)

    @wraps(function)
    def launch(*arguments: Any) -> None:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        if torch.get_num_threads() != threads:
            # Starting Numba's pool resets the OpenMP setting that torch shares.
            torch.set_num_threads(threads)
        values = [_argument(value) for value in arguments]
        if compiled.signatures:
            compiled(*values)
            return
        with event.install_listener("numba:compile", _Announcer()):
            try:
                compiled(*values)
            except OSError:
                # Writing the cache failed (a full disk, say); the code is compiled all the same.
                _retry_without_cache(compiled, values)

    return launch


def _retry_without_cache(compiled: Any, values: list[Any]) -> None:
    modules = [m for name, m in sys.modules.items() if name.startswith(f"{__package__}.")]
    functions = [compiled, *(value for module in modules for value in vars(module).values())]
    for function in functions:
        if isinstance(function, numba.core.dispatcher.Dispatcher):
            function._cache.disable()  # type: ignore[attr-defined]
    compiled(*values)


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        _announce()

    def on_end(self, event: Any) -> None:
        pass


@cache
def _announce() -> None:
    print(
        "gputrack: compiling CPU kernels (first use only; this may take minutes)", file=sys.stderr
    )


def _argument(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.contiguous().numpy()
    if isinstance(value, Frames):
        return value.once(_addresses)[value.slots.numpy()]
    return value


def _addresses(pictures: Sequence[Picture]) -> np.ndarray:
    # Pictures are read where they lie, so many large streams cost no copy.
    return np.array([p.layout(p.pixels.data_ptr()) for p in pictures], np.int64)


@intrinsic
def byte_at(context: Any, address: Any) -> Any:
    """Read the uint8 at an address, as int32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(types.CPointer(types.uint8))
        byte = builder.load(builder.inttoptr(arguments[0], pointer))
        return builder.zext(byte, context.get_value_type(types.int32))

    return types.int32(types.int64), generate
