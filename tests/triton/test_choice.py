"""Which backend runs: "auto" may fall back, aloud; a named backend never does."""

from types import SimpleNamespace

import pytest
import torch

from gputrack.base.errors import InputError
from gputrack.ops import backends, dispatch, fusing, selfcheck

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 1)


@pytest.fixture
def checks(monkeypatch):
    """Pretend that Triton is there, and run CUDA's check on the CPU; list the checks made."""
    made, check = [], selfcheck.check
    monkeypatch.setattr(backends, "import_module", lambda _: SimpleNamespace(__version__="3.10.0"))

    def on_cpu(backend, device):
        made.append((backend, device))
        return check(backend, CPU)

    monkeypatch.setattr(selfcheck, "check", on_cpu)
    monkeypatch.setattr(backends, "find_spec", lambda name: True)
    backends._kernel_fault.cache_clear()
    yield made
    backends._kernel_fault.cache_clear()


def spoil(monkeypatch, change):
    """Make the definitions stand in for all twins, with `change` applied to one's result."""

    def twin(definition, backend):
        if backend == "triton" and definition.__name__ == "bhattacharyya":
            return lambda *rows, **shared: change(definition(*rows, **shared))

    monkeypatch.setattr(dispatch, "twin", twin)
    monkeypatch.setattr(fusing, "backend", lambda: "torch")


def test_auto_checks_once_and_takes_triton(checks, monkeypatch):
    spoil(monkeypatch, lambda result: result)
    assert [backends.choose_backend(name, CUDA) for name in ("auto", "triton")] == ["triton"] * 2
    assert checks == [("triton", CUDA)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result + 0.01, "bhattacharyya is off by 0.01"),
        (lambda result: result * torch.nan, "bhattacharyya is off by nan"),
        (lambda result: 1 / 0, "bhattacharyya raised ZeroDivisionError"),
    ],
)
def test_a_faulty_kernel_is_never_used(checks, monkeypatch, change, message):
    spoil(monkeypatch, change)
    with pytest.warns(RuntimeWarning, match=message):
        assert backends.choose_backend("auto", CUDA) == "torch"
    with pytest.raises(InputError, match=message):
        backends.choose_backend("triton", CUDA)


def test_an_old_triton_is_named_and_not_tried(checks, monkeypatch):
    monkeypatch.setattr(backends, "import_module", lambda _: SimpleNamespace(__version__="3.3.1"))
    with pytest.warns(RuntimeWarning, match=r"is 3\.3\.1, and the kernels need 3\.4"):
        assert backends.choose_backend("auto", CUDA) == "torch"
    assert not checks


def test_without_triton(monkeypatch):
    monkeypatch.setattr(backends, "find_spec", lambda name: None)
    with pytest.warns(RuntimeWarning, match="not installed"):
        assert backends.choose_backend("auto", CUDA) == "torch"
    with pytest.raises(InputError, match="not installed"):
        backends.choose_backend("triton", CUDA)


def test_the_cpu_takes_triton_only_in_the_interpreter(checks, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="TRITON_INTERPRET=1"):
        backends.choose_backend("triton", CPU)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    assert backends.choose_backend("triton", CPU) == "triton"
    assert backends.choose_backend("auto", CPU) == "numba"
