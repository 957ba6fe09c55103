import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import pytest


def _interpret():
    """Switch the interpreter on, without two of its costs that change no result."""
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    builder, prepare = interpreter.interpreter_builder, interpreter._patch_lang
    builder.options = replace(builder.options, sanitize_overflow=False)  # Only `debug` reads it.
    launch, prepared = interpreter.GridExecutor.__call__, set()

    # It prepares the language anew at each call of a helper; once a launch and module is enough.
    def prepare_once(function):
        if function.__module__ not in prepared:
            prepared.add(function.__module__)
            return prepare(function)

    def launch_afresh(*arguments, **options):
        prepared.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = prepare_once, launch_afresh


@pytest.fixture(scope="session")
def interpreter():
    """A process of its own, since Triton reads TRITON_INTERPRET as it is imported."""
    pytest.importorskip("triton")
    with ProcessPoolExecutor(1, get_context("spawn"), _interpret) as pool:
        yield pool


@pytest.fixture
def run(request, device):
    """Call `function(device, ...)` where the kernels can run: on the GPU, or interpreted."""
    if device.type == "cuda":
        pytest.importorskip("triton")
        return lambda function, *arguments: function(device, *arguments)
    pool = request.getfixturevalue("interpreter")
    return lambda function, *arguments: pool.submit(function, device, *arguments).result()
