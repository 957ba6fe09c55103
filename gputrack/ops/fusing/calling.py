"""The Python around a kernel: it unpacks nested arguments, checks them, and packs the results.

With few targets that takes longer than the kernel, so it too is written out for each function.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from gputrack.base.parts import Part
from gputrack.ops.frames import Frames
from gputrack.ops.fusing.program import Column, Program
from gputrack.ops.fusing.symbol import Argument, Symbol, lift, refuse

_CALL = """
def call(given):
    try:
        {checks}
    except (AttributeError, IndexError):  # A number stands in the place of a tensor.
        return NotImplemented
    {run}
    return {result}
"""


class _Frames(NamedTuple):
    """What a fused function sees of `Frames`."""

    slots: Tensor
    sizes: Tensor


def _branches(value: Any) -> dict[Any, Any] | None:
    """Return a container's values by key, index or attribute; None for anything else."""
    if type(value) is dict:
        return value
    if type(value) in (tuple, list) or hasattr(type(value), "_make"):
        return dict(enumerate(value))
    if isinstance(value, Frames):
        return {name: getattr(value, name) for name in _Frames._fields}
    if is_dataclass(type(value)) and not isinstance(value, Part):
        return {item.name: getattr(value, item.name) for item in fields(value)}
    return None


def _packed(kind: Any, keys: Any, values: Any) -> Any:
    """Undo `_branches`."""
    if issubclass(kind, tuple | list):
        return kind(values) if kind in (tuple, list) else kind._make(values)
    return (_Frames if issubclass(kind, Frames) else kind)(**dict(zip(keys, values, strict=True)))


def leaves(value: Any) -> Iterator[Any]:
    """Yield the tensors and constants in nested containers."""
    if (branches := _branches(value)) is None:
        yield value
        return
    for branch in branches.values():
        yield from leaves(branch)


class Caller:
    """Writes `call(given)`, which returns NotImplemented for arguments unlike those it has read."""

    def __init__(self, program: Program) -> None:
        self.inputs: list[Tensor] = []  # those that the function looked at, as in the program
        self._program = program
        self._lines: list[str] = []
        self._symbols: list[Symbol] = []  # kept, so that no other takes their `id`
        self._scope: dict[str, Any] = {}
        self._names: dict[int, str] = {}  # of the symbols, by `id`
        self._inputs: list[tuple[str, Tensor, Tensor]] = []
        self._result = "None"

    def read(self, value: Any, name: str = "given") -> Any:
        """Return `value` with symbols for its tensors."""
        if isinstance(value, Tensor):
            self._require(f"{name} is not None")
            symbol = Argument(partial(self._declare, name, value))
            self._symbols.append(symbol)
            self._names[id(symbol)] = name
            # The first tensor gives T, whether it is used or not.
            return symbol if self.inputs else symbol.declared()
        kind = f"type({name}) is {self._known(type(value))}"
        if (branches := _branches(value)) is None:
            same = self._known(value)
            self._require(f"{name} is {same} or {kind} and {name} == {same}")
            return value
        names = [f"{name}_{place}" for place in range(len(branches))]
        if isinstance(value, dict):
            self._require(f"{kind} and tuple({name}) == {self._known(tuple(value))}")
            source = f"{name}.values()"
        elif isinstance(value, tuple | list):
            self._require(f"{kind} and len({name}) == {len(value)}")
            source = name
        else:
            self._require(kind)
            source = "".join(f"{name}.{key}, " for key in branches)
        self._lines += [f"{', '.join(names)}, = {source}"] if names else []
        return _packed(type(value), branches, list(map(self.read, branches.values(), names)))

    def write(self, result: Any) -> None:
        """Make the tensors in `result` the program's outputs."""
        self._result = self._expression(result)
        if not all(numbers.equal(before) for _, numbers, before in self._inputs):
            refuse("an operation that changes an argument in place")

    def finish(self, kernel: Any, used: list[int], by_row: set[int]) -> Callable[[Any], Any]:
        """Return `call`. The kernel takes the inputs `used`; those `by_row` must have T rows."""
        names, lines = [name for name, *_ in self._inputs], self._lines
        lines += [f"count = {names[0]}.shape[0]"]
        for index, (name, tensor) in enumerate(zip(names, self.inputs, strict=True)):
            length = "count" if index in by_row else f"(rows{index} := {name}.shape[0] or -1)"
            shape = f"({length}, {''.join(f'{size}, ' for size in tensor.shape[1:])})"
            self._require(f"{name}.shape == {shape} and {name}.is_cpu is {tensor.is_cpu}")
            self._require(f"{name}.dtype is {self._known(tensor.dtype)}")
        inputs = ", ".join(f"{names[index]}.contiguous()" for index in used)
        lengths = ", ".join("count" if index in by_row else f"rows{index}" for index in used)
        run = f"out = {self._known(kernel)}({names[0]}, count, [{inputs}], [{lengths}])"
        source = _CALL.format(checks="\n        ".join(lines), run=run, result=self._result)
        exec(compile(source, "<fused call>", "exec"), self._scope)
        return self._scope["call"]

    def _declare(self, name: str, tensor: Tensor) -> tuple[Tensor, Any]:
        numbers = self._program.input(tensor.dtype, tensor.shape[1:])
        self.inputs.append(tensor)
        self._inputs.append((name, numbers, numbers.clone()))
        return numbers, tensor.dtype

    def _expression(self, value: Any) -> str:
        if isinstance(value, Symbol | Tensor):
            if id(value) not in self._names:
                if value.shape[:1] != (1,):
                    refuse("a result without a row for each target")
                outputs, numbers = self._program.outputs, lift(value).numbers.flatten().tolist()
                self._names[id(value)] = f"out[{len(outputs)}]"
                nodes = tuple(map(self._program.node, numbers))
                outputs.append(Column(value.dtype, tuple(value.shape[1:]), nodes))
            return self._names[id(value)]
        if (branches := _branches(value)) is None:
            return self._known(value)
        parts = {key: self._expression(branch) for key, branch in branches.items()}
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key!r}: {part}" for key, part in parts.items()) + "}"
        if type(value) in (tuple, list):
            return f"{type(value).__name__}([{', '.join(parts.values())}])"
        named = [part if isinstance(key, int) else f"{key}={part}" for key, part in parts.items()]
        return f"{self._known(type(value))}({', '.join(named)})"

    def _require(self, condition: str) -> None:
        self._lines += [f"if not ({condition}): return NotImplemented"]

    def _known(self, value: Any) -> str:
        """Return a name by which the code can refer to `value`."""
        self._scope[name := f"known{len(self._scope)}"] = value
        return name
