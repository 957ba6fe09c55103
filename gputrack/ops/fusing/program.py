"""Straight-line scalar code for one target, in static single assignment form."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

BOOL, INT, FLOAT = DTYPES = torch.bool, torch.int64, torch.float32
"""In the order of promotion."""

ROW = 0
"""The node that holds the target's row."""

_SCALARS: dict[torch.dtype, Any] = {BOOL: np.bool_, INT: np.int64, FLOAT: np.float32}
# What each operation means. Besides these there are "row", "rows", "const", "load" and "select".
_MEANINGS: dict[str, Any] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "rem": np.fmod},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"shl": np.left_shift, "shr": np.right_shift, "cast": lambda value: value},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{name: getattr(np, name) for name in ("abs", "floor", "sqrt", "exp", "log", "sin", "cos")},
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}


class Node(NamedTuple):
    """One scalar. A "load" has the operands row and offset, and "rows" is an input's length."""

    op: str
    dtype: torch.dtype
    operands: tuple[int, ...] = ()
    value: Any = None  # a constant's value, or the index of the input that is read


class Column(NamedTuple):
    """A contiguous tensor [T, ...] that a program reads or writes."""

    dtype: torch.dtype
    shape: tuple[int, ...]  # of one row
    nodes: tuple[int, ...] = ()  # an output's values


class Program:
    """Nodes by number. Equal nodes are one, and what can be worked out now is.

    An input's elements have negative numbers, and become loads only when they are used.
    """

    def __init__(self) -> None:
        self.nodes = [Node("row", INT)]
        self.inputs: list[Column] = []
        self.outputs: list[Column] = []
        self._numbers: dict[Node, int] = {}
        self._starts = [0]

    def input(self, dtype: torch.dtype, shape: tuple[int, ...]) -> torch.Tensor:
        """Declare an input; return its elements' numbers [1, *shape]."""
        self.inputs.append(Column(dtype, shape))
        self._starts.append(self._starts[-1] + int(np.prod(shape)))
        return ~torch.arange(*self._starts[-2:], device="cpu").view(1, *shape)

    def node(self, number: int) -> int:
        """Return the node of `number`, which may be an input's element."""
        return number if number >= 0 else self._load(number, self.constant(0, INT))

    def constant(self, value: Any, dtype: torch.dtype) -> int:
        """Return the node of a number, rounded to `dtype`."""
        with np.errstate(all="ignore"):
            return self._add(
                Node("const", dtype, (), np.array(value).astype(_SCALARS[dtype]).item())
            )

    def rows(self, source: int) -> int:
        """Return the node of an input's length."""
        return self._add(Node("rows", INT, (), source))

    def apply(self, op: str, dtype: torch.dtype, *operands: int) -> int:
        """Return the node of `op`, whose result has `dtype`."""
        nodes = self.nodes
        known = [nodes[n].value if nodes[n].op == "const" else None for n in operands]
        if op == "select":
            if known[0] is not None or operands[1] == operands[2]:
                return operands[1 if known[0] else 2]
        elif None not in known:
            with np.errstate(all="ignore"):
                values = (_SCALARS[nodes[n].dtype](nodes[n].value) for n in operands)
                return self.constant(_MEANINGS[op](*values), dtype)
        elif len(operands) == 2:
            if op in _COMMUTATIVE and known[0] is not None:
                operands, known = operands[::-1], known[::-1]
            if known[1] is not None and dtype == BOOL and op in ("and", "or"):
                return operands[known[1] == (op == "or")]
            if known[1] is not None and known[1] == _NEUTRAL.get(op):
                return operands[0]
        return self._add(Node(op, dtype, operands))

    def choose(self, options: list[int], index: int) -> int:
        """Return the node of `options[index]`, where `index` is a node."""
        first, steps = options[0], set(np.diff(options).tolist())
        if max(options) < 0 and len(steps) == 1 and len({*map(self._source, options)}) == 1:
            held = self._clamp(index, self.constant(len(options), INT))
            return self._load(first, self.apply("mul", INT, held, self.constant(-steps.pop(), INT)))
        chosen = self.node(first)
        for place, option in enumerate(options[1:], 1):
            here = self.apply("eq", BOOL, index, self.constant(place, INT))
            chosen = self.apply("select", self.nodes[chosen].dtype, here, self.node(option), chosen)
        return chosen

    def in_row(self, numbers: list[int], row: int) -> list[int]:
        """Return what `numbers` are for the target in `row`, a node: they are computed again."""
        wanted = [self.node(number) for number in numbers]
        moved: dict[int, int] = {}
        for number in self.needed(wanted):
            op, dtype, operands, value = node = self.nodes[number]
            if op == "load" and operands[0] == ROW:
                place = self._clamp(row, self.rows(value)), moved[operands[1]]
                moved[number] = self._add(node._replace(operands=place))
            elif operands:
                moved[number] = self._add(Node(op, dtype, tuple(moved[n] for n in operands), value))
            else:
                moved[number] = row if number == ROW else number
        return [moved[number] for number in wanted]

    def needed(self, numbers: Iterable[int]) -> Iterator[int]:
        """Yield the nodes that `numbers` depend on, each as late as can be, to spare registers."""
        done, stack = set(), list(numbers)[::-1]
        while stack:
            if waiting := [n for n in self.nodes[stack[-1]].operands if n not in done]:
                stack += waiting[::-1]
            elif (number := stack.pop()) not in done:
                done.add(number)
                yield number

    def schedule(self) -> list[tuple[int, Node, list[tuple[int, int]]]]:
        """List the live nodes in order: number, node, and each output and offset to store it in."""
        stores: dict[int, list[tuple[int, int]]] = {}
        for output, column in enumerate(self.outputs):
            for offset, number in enumerate(column.nodes):
                stores.setdefault(number, []).append((output, offset))
        return [(n, self.nodes[n], stores.get(n, [])) for n in self.needed(stores)]

    def _add(self, node: Node) -> int:
        if (number := self._numbers.setdefault(node, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
        return number

    def _source(self, element: int) -> int:
        return bisect_right(self._starts, ~element) - 1

    def _load(self, element: int, further: int) -> int:
        source = self._source(element)
        offset = self.apply(
            "add", INT, further, self.constant(~element - self._starts[source], INT)
        )
        return self._add(Node("load", self.inputs[source].dtype, (ROW, offset), source))

    def _clamp(self, index: int, count: int) -> int:
        """Where torch would raise, a kernel must at least keep to its own memory."""
        zero, last = self.constant(0, INT), self.apply("sub", INT, count, self.constant(1, INT))
        index = self.apply("select", INT, self.apply("lt", BOOL, last, index), last, index)
        return self.apply("select", INT, self.apply("lt", BOOL, index, zero), zero, index)
