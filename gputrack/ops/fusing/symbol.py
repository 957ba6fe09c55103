"""A stand-in for a tensor [T, ...], which writes down what is done to one target's row."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.fusing.program import BOOL, DTYPES, FLOAT, INT, Program

tracing: ContextVar[Program] = ContextVar("program")
RULES: dict[str, Callable[..., Any]] = {}
"""What torch's functions and methods do to symbols, by name. `rules.py` fills it."""


class NotFusable(TypeError):
    """A `fused` function does what the compiler cannot follow."""


def refuse(what: str) -> NoReturn:
    """Raise `NotFusable`."""
    raise NotFusable(
        f"a fused function cannot use {what}; do that outside it, or see ops/fusing/rules.py"
    )


class Symbol:
    """A tensor whose elements are nodes of the program, and whose first dimension, T, is 1.

    The nodes' numbers are a real tensor, so torch itself says what a change of layout does.
    """

    device = torch.device("cpu")  # where constants are made, to be written into the code

    def __init__(self, numbers: Tensor, dtype: torch.dtype) -> None:
        self.numbers, self.dtype = numbers, dtype
        self.shape, self.ndim = numbers.shape, numbers.ndim

    @classmethod
    def of(cls, numbers: Any, shape: Any, dtype: torch.dtype) -> "Symbol":
        """Arrange a list of node numbers."""
        return cls(torch.from_numpy(np.array(numbers, np.int64).reshape(tuple(shape))), dtype)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.where:
            args = args[1], args[0], args[2]
        return call(func.__name__.lstrip("_").removesuffix("__"), *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(call, name, self)

    def __bool__(self) -> bool:
        refuse("a tensor's value in a Python condition")

    def __len__(self) -> int:
        refuse("len() of a tensor, as it is compiled for any number of targets")


class Argument(Symbol):
    """A symbol that becomes an input of the program only once it is looked at."""

    def __init__(self, declare: Callable[[], tuple[Tensor, torch.dtype]]) -> None:
        self._declare = declare

    def declared(self) -> Symbol:
        """Make it an input now."""
        super().__init__(*self._declare())
        return self

    def __getattr__(self, name: str) -> Any:
        if name in ("numbers", "dtype", "shape", "ndim"):
            return getattr(self.declared(), name)
        return super().__getattr__(name)


def call(name: str, *args: Any, **kwargs: Any) -> Any:
    """Apply the rule for torch's `name`."""
    if name.endswith("_") and isinstance(args[0], Symbol):
        args[0].numbers.copy_(lift(call(name[:-1], *args, **kwargs), args[0].dtype).numbers)
        return args[0]
    if name not in RULES:
        refuse(f"the operation {name!r}")
    return RULES[name](*args, **kwargs)


def dtype_of(*values: Any) -> torch.dtype:
    """Return the dtype to which torch promotes symbols, tensors and numbers."""
    kinds: dict[type, torch.dtype] = {bool: BOOL, int: INT, float: FLOAT}
    found = [
        next((dtype for kind, dtype in kinds.items() if isinstance(v, kind)), None) or v.dtype
        for v in values
    ]
    if strange := set(found) - set(DTYPES):
        refuse(f"the dtype {strange.pop()}")
    return max(found, key=DTYPES.index)


def lift(value: Any, dtype: torch.dtype | None = None) -> Symbol:
    """Make a symbol of `dtype` from a symbol, a constant tensor or a number."""
    dtype = dtype or dtype_of(value)
    if dtype not in DTYPES:
        refuse(f"the dtype {dtype}")
    if not isinstance(value, Symbol):
        values, program = (
            np.array(value.tolist() if isinstance(value, Tensor) else value),
            tracing.get(),
        )
        return Symbol.of([program.constant(v, dtype) for v in values.flat], values.shape, dtype)
    if value.dtype == dtype:
        return value
    return (
        each("ne", BOOL, value, lift(0, value.dtype))
        if dtype == BOOL
        else each("cast", dtype, value)
    )


def each(op: str, dtype: torch.dtype, *operands: Symbol) -> Symbol:
    """Apply one of the program's operations to each element of `operands`, broadcast together."""
    program, arrays = tracing.get(), np.broadcast_arrays(*(x.numbers.numpy() for x in operands))
    columns = [map(program.node, array.ravel().tolist()) for array in arrays]
    numbers = [program.apply(op, dtype, *row) for row in zip(*columns, strict=True)]
    return Symbol.of(numbers, arrays[0].shape, dtype)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: call(name, *(operands[::-1] if reflected else operands))


for _name in ("add", "sub", "mul", "truediv", "mod", "pow", "and", "or", "xor", "matmul"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
    setattr(Symbol, f"__r{_name}__", _operator(_name, reflected=True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "lshift", "rshift", "neg", "invert", "getitem"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
