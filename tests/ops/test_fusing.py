"""The compiler of per-target functions, on the CPU, against plain torch."""

import gc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch

from gputrack.filters import Search
from gputrack.ops.dispatch import using
from gputrack.ops.fusing import NotFusable, fused, symbol
from tests.ops.fusable import GROUPS, arguments, check


@pytest.mark.parametrize("name", GROUPS)
def test_operations_agree_with_torch(name):
    for seed, count in enumerate((1, 2, 300)):
        check("cpu", "numba", name, seed, count)


def test_the_groups_use_every_rule(monkeypatch):
    used = set()

    class Watched(dict):
        def __getitem__(self, name):
            used.add(name)
            return super().__getitem__(name)

    monkeypatch.setattr(symbol, "RULES", Watched(symbol.RULES))
    with using("numba"):
        for group in GROUPS.values():
            fused(group.__wrapped__)(*arguments(0, 2))
    assert used == set(symbol.RULES)


def test_a_row_does_not_depend_on_its_place():
    *rows, table = arguments(0, 67)
    with using("numba"):
        whole = GROUPS["functions"](*rows, table)
        alone = GROUPS["functions"](*(x[66:] for x in rows), table)
    torch.testing.assert_close(alone, [x[66:] for x in whole], rtol=0, atol=0, equal_nan=True)


class Pair(NamedTuple):
    low: torch.Tensor
    high: torch.Tensor


@dataclass(frozen=True)
class Box:
    corners: Pair
    name: str


@fused
def _grown(box, model, *, by):
    low, high = box.corners
    return Box(Pair(low - by, high + model["pad"]), box.name), model | {"extra": None}


def test_containers_constants_strides_and_unused_tensors():
    low, high = torch.rand(5, 3, 2).unbind(2)
    model = {"pad": torch.rand(5, 3), "large": torch.rand(5, 64, 64)}
    for by in (1, 2.5):
        with using("numba"):
            box, new = _grown(Box(Pair(low, high), "a"), model, by=by)
        assert torch.equal(box.corners.low, low - by) and box.name == "a"
        assert torch.equal(box.corners.high, high + model["pad"])
        assert new["large"] is model["large"] and new["extra"] is None


def test_a_kernel_serves_only_arguments_like_its_own():
    @fused
    def mixed(x, model, extra):
        total = x * model["gain"] + x.shape[-1] + len(model)
        return total if extra is None else total + 1

    x, row = torch.rand(3, 2), torch.rand(3, 1)
    cases = [(x, {"gain": 2}, None), (x, {"gain": 3}, None), (x, {"gain": row}, None)]
    cases += [(x, {"gain": row}, row), (x, {"gain": x}, row), (x.long(), {"gain": 2.0}, None)]
    cases += [(x.long(), {"gain": 2}, None), (row, {"gain": 2}, None), (x[:2], {"gain": 2}, None)]
    cases += [(x, {"gain": 2, "other": x}, None), (x, {"gain": torch.tensor(4.0)}, row)]
    for case in cases + cases[::-1]:
        with using("numba"):
            result = mixed(*case)
        torch.testing.assert_close(result, mixed(*case))


def test_no_targets_and_wrong_lengths():
    add = fused(lambda a, b: a + b)
    with using("numba"):
        assert add(torch.ones(0, 2), torch.ones(0, 2)).shape == (0, 2)
        assert add(torch.ones(3), torch.ones(1)).tolist() == [2, 2, 2]
        with pytest.raises(RuntimeError, match="size"):
            add(torch.ones(5, 2), torch.ones(3, 2))


def test_an_index_out_of_range_stays_in_its_tensor():
    read = fused(lambda x, index: (x[index.long()], x.gather(1, index.long()[:, None])))
    x = torch.rand(3, 4)
    with using("numba"):
        results = read(x, torch.tensor([-1e12, 1e12, torch.nan]))
    assert all(torch.isin(result, x).all() for result in results)


def test_other_dtypes_and_a_users_parts_run_as_they_are():
    class Own(Search):
        pass

    erf = fused(lambda x, part: x.erf())
    for x, part in ((torch.rand(3).double(), 0), (torch.rand(3), Own()), (torch.rand(3), {1})):
        with using("numba"):
            assert torch.equal(erf(x, part), x.erf())


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda x: x.erf(), "'erf'"),
        (lambda x: x.sum(0), "across the targets"),
        (lambda x: x - x[0], "some of the targets"),
        (lambda x: x[x > 0], "a mask"),
        (lambda x: x if x.any(1) else -x, "Python condition"),
        (lambda x: x / len(x), "len"),
        (lambda x: torch.cat([x, x]), "a row for each target"),
        (lambda x: x[:, 0].add_(1), "in place"),
    ],
)
def test_what_cannot_be_fused_is_named(function, text):
    with using("numba"), pytest.raises(NotFusable, match=text):
        fused(function)(torch.ones(3, 2))


def test_old_kernels_are_dropped_safely():
    scaled = fused(lambda x, by: x * by)
    with using("numba"):
        for by in [*range(40), 0]:
            assert scaled(torch.ones(1), by).item() == by
    gc.collect()


def test_threads_compile_and_run_at_once():
    scaled = fused(lambda x, by: x * by)

    def work(by):
        with using("numba"):
            return scaled(torch.ones(3), by % 4).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == [[by % 4] * 3 for by in range(16)]
