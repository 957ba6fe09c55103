"""The torch operations that a `fused` function may use, in terms of the program's few."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from gputrack.ops.fusing.program import BOOL, DTYPES, FLOAT, INT
from gputrack.ops.fusing.symbol import RULES, Symbol, dtype_of, each, lift, refuse, tracing

Rule = Callable[..., Any]
_WHOLE = 2.0**23  # from here on, every float32 is a whole number


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


# Element by element.


def _binary(op: str, a: Any, b: Any, least: torch.dtype = BOOL, gives: Any = None) -> Any:
    dtype = max(dtype_of(a, b), least, key=DTYPES.index)
    if dtype == BOOL:
        op = {"add": "or", "mul": "and"}.get(op, op)
    return each(op, gives or dtype, lift(a, dtype), lift(b, dtype))


def _compare(op: str, a: Any, b: Any) -> Any:
    return _binary(op, a, b, INT, BOOL)


def _real(op: str, x: Any) -> Any:
    return each(op, FLOAT, lift(x, FLOAT))


@_rule("where")
def _where(a: Any, condition: Any, b: Any) -> Any:
    dtype = dtype_of(a, b)
    return each("select", dtype, lift(condition, BOOL), lift(a, dtype), lift(b, dtype))


@_rule("maximum")
def _maximum(a: Any, b: Any) -> Any:
    return _keep_nan(a, _where(a, _compare("lt", b, a), b))


@_rule("minimum")
def _minimum(a: Any, b: Any) -> Any:
    return _keep_nan(a, _where(a, _compare("lt", a, b), b))


def _keep_nan(a: Any, result: Any) -> Any:
    return _where(a, _compare("ne", a, a), result) if dtype_of(a) == FLOAT else result


@_rule("clamp", "clip")
def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _maximum(min, x)
    return x if max is None else _minimum(max, x)


@_rule("lerp")
def _lerp(start: Any, end: Any, weight: Any) -> Any:
    # As torch does it, so that both ends are exact.
    near, weight = lift(weight, FLOAT).abs() < 0.5, lift(weight, FLOAT)
    return _where(start, near, end) + (lift(end) - start) * _where(weight, near, weight - 1)


@_rule("round")
def _round(x: Any) -> Any:
    shift = _where(-_WHOLE, x < 0, _WHOLE)
    return _where(x + shift - shift, x.abs() < _WHOLE, x)


@_rule("log1p")
def _log1p(x: Any) -> Any:
    # Goldberg's correction for the rounding of 1 + x.
    whole = x + 1
    return _where(x, (whole == 1) | (x == math.inf), whole.log() * (x / (whole - 1)))


@_rule("mod", "remainder")
def _remainder(a: Any, b: Any) -> Any:
    if dtype_of(a, b) != INT:
        refuse("a remainder of floats")
    b = _where(1, (lift(b) == 0) | (lift(b) == -1), b)  # The processor would trap.
    rest = _binary("rem", a, b)
    return _where(rest + b, (rest != 0) & ((rest < 0) ^ (b < 0)), rest)


@_rule("pow")
def _pow(x: Any, power: Any) -> Any:
    if not isinstance(power, int) or power < 1:
        refuse("a power other than 1, 2, 3 and so on")
    return math.prod([x] * (power - 1), start=x.clone())


RULES |= {op: partial(_binary, op) for op in ("mul", "and", "or", "xor")}
RULES |= {op: partial(_compare, op) for op in ("lt", "le", "eq", "ne")}
RULES |= {op: partial(_real, op) for op in ("floor", "sqrt", "exp", "log", "sin", "cos")}
RULES |= dict.fromkeys(("div", "truediv"), partial(_binary, "div", least=FLOAT))
RULES |= {
    "add": lambda a, b, alpha=1: _binary("add", a, b if alpha == 1 else b * alpha),
    "sub": lambda a, b, alpha=1: _binary("sub", a, b if alpha == 1 else b * alpha),
    "gt": lambda a, b: _compare("lt", b, a),
    "ge": lambda a, b: _compare("le", b, a),
    "lshift": partial(_binary, "shl"),
    "rshift": partial(_binary, "shr"),
    "neg": lambda x: x * -1,
    "invert": lambda x: x ^ (True if x.dtype == BOOL else -1),
    "abs": lambda x: _real("abs", x) if x.dtype == FLOAT else _maximum(x, -x),
    "ceil": lambda x: -(-x).floor(),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "isnan": lambda x: x != x,
    "isfinite": lambda x: x.abs() < math.inf,
    "addcmul": lambda x, a, b, value=1: x + lift(a) * value * b,
    "masked_fill": lambda x, mask, value: _where(lift(value, x.dtype), mask, x),
    "threshold": lambda x, threshold, value: _where(value, x <= threshold, x),
    "softshrink": lambda x, lambd=0.5: x - x.clamp(-lambd, lambd),
    "float": partial(lift, dtype=FLOAT),
    "long": partial(lift, dtype=INT),
    "bool": partial(lift, dtype=BOOL),
}


# Layout.


def _layout(name: str, x: Symbol, *args: Any, **kwargs: Any) -> Any:
    args = tuple(a.numbers if isinstance(a, Symbol) else a for a in args)
    result = getattr(x.numbers, name)(*args, **kwargs)
    if isinstance(result, tuple):
        return tuple(Symbol(part, x.dtype) for part in result)
    return Symbol(result, x.dtype) if isinstance(result, Tensor) else result


def _join(join: Rule, parts: Any, dim: int = 0) -> Symbol:
    dtype = dtype_of(*parts)
    return Symbol(join([lift(part, dtype).numbers for part in parts], dim), dtype)


def _full_like(x: Symbol, fill_value: Any, dtype: torch.dtype | None = None) -> Any:
    return lift(fill_value, dtype or x.dtype).expand(x.shape).clone()


@_rule("pad")
def _pad(x: Any, pad: Any, mode: str = "constant", value: Any = None) -> Symbol:
    if mode != "constant":
        refuse(f"padding of mode {mode!r}")
    fill = tracing.get().constant(value or 0, x.dtype)
    return Symbol(torch.nn.functional.pad(x.numbers, pad, value=fill), x.dtype)


@_rule("getitem")
def _getitem(x: Any, index: Any) -> Any:
    if isinstance(index, tuple) and len(index) == 1:  # as older torch passes a lone index
        (index,) = index
    if isinstance(index, Symbol) and index.dtype == INT:
        if isinstance(x, Tensor):
            table = lift(x).movedim(0, -1)[(None,) * index.ndim]
            index = _getitem(index, (..., *[None] * x.ndim))
            return _gather(table, -1, index, broadcast=True)[..., 0]
        program, numbers = tracing.get(), x.numbers.flatten().tolist()
        rows = map(program.node, index.numbers.flatten().tolist())
        found = [program.in_row(numbers, row) for row in rows]
        return Symbol.of(found, index.shape + x.shape[1:], x.dtype)
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, Symbol) for part in parts):
        refuse("a mask or several tensors as an index")
    if parts and x.shape[:1] == (1,) and parts[0] not in (slice(None), ..., None):
        refuse("some of the targets alone")
    return Symbol(x.numbers[index], x.dtype)


@_rule("gather")
def _gather(x: Any, dim: int, index: Any, broadcast: bool = False) -> Any:
    x, program = lift(x), tracing.get()
    options, places = x.numbers.movedim(_inner(x, dim), -1), lift(index).numbers.movedim(dim, -1)
    if not broadcast:
        options = options[tuple(map(slice, places.shape[:-1]))]
    options, places = torch.broadcast_tensors(options[..., None, :], places[..., None])
    pairs = zip(options.flatten(0, -2).tolist(), places[..., 0].flatten().tolist(), strict=True)
    chosen = [program.choose(among, program.node(place)) for among, place in pairs]
    return Symbol.of(chosen, places.shape[:-1], x.dtype).movedim(-1, dim)


@_rule("scatter")
def _scatter(x: Any, dim: int, index: Any, source: Any) -> Any:
    lines, source = _lines(x, dim), lift(source, x.dtype).expand(index.shape)
    for place, value in zip(index.unbind(dim), source.unbind(dim), strict=True):
        lines = [_where(value, place == k, line) for k, line in enumerate(lines)]
    return torch.stack(lines, dim)


for _name in (
    *("view", "view_as", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "expand"),
    *("expand_as", "repeat", "tile", "repeat_interleave", "transpose", "permute", "movedim"),
    *("flip", "roll", "unbind", "split", "chunk", "clone", "contiguous", "dim", "diagonal"),
):
    RULES[_name] = partial(_layout, _name)
RULES |= {
    "cat": partial(_join, torch.cat),
    "stack": partial(_join, torch.stack),
    "full_like": _full_like,
    "zeros_like": partial(_full_like, fill_value=0),
    "ones_like": partial(_full_like, fill_value=1),
    "diag_embed": lambda x: _where(x[..., None], torch.eye(x.shape[-1], device="cpu") > 0, False),
    "take_along_dim": lambda x, indices, dim: _gather(x, dim, indices, broadcast=True),
}


# Along one target's dimensions.


def _inner(x: Symbol, dim: int | None) -> int:
    if dim is None or dim % x.ndim == 0:
        refuse("an operation across the targets")
    return dim % x.ndim


def _lines(x: Any, dim: int) -> list[Any]:
    return list(x.unbind(_inner(x, dim)))


def _reduce(join: Rule, x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    for d in sorted(_inner(x, d) for d in (dim if isinstance(dim, tuple) else (dim,)))[::-1]:
        x = reduce(join, x.unbind(d)).clone()
        x = x.unsqueeze(d) if keepdim else x
    return x


@_rule("sum")
def _sum(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    return _reduce(RULES["add"], x.long() if x.dtype == BOOL else x, dim, keepdim)


@_rule("mean")
def _mean(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    total = _sum(x, dim, keepdim)
    return total / (x.shape.numel() // total.shape.numel())


def _beats(a: Any, b: Any, largest: bool) -> Any:
    """Whether `a` comes strictly before `b`, where NaN is the most extreme value."""
    return ~(a <= b if largest else a >= b) & (b == b)


def _extreme(largest: bool, x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    (best, *others), index = _lines(x, dim), lift(0)
    for place, other in enumerate(others, 1):
        better = _beats(other, best, largest)
        best, index = _where(other, better, best), _where(place, better, index)
    found: Any = [
        part.unsqueeze(dim) if keepdim else part for part in (best, index.expand_as(best))
    ]
    return torch.return_types.max(found)


@_rule("sort")
def _sort(x: Any, dim: int = -1, descending: bool = False, stable: bool = True) -> Any:
    # A bubble sort: where only the first few are used, the later passes are dead code.
    rows = [(line, _full_like(line, k, INT)) for k, line in enumerate(_lines(x, dim))]
    for done in range(len(rows)):
        for k in range(len(rows) - 1, done, -1):
            a, b = rows[k - 1 : k + 1]
            swap = _beats(b[0], a[0], True) if descending else _beats(a[0], b[0], True)
            rows[k - 1] = _where(b[0], swap, a[0]), _where(b[1], swap, a[1])
            rows[k] = _where(a[0], swap, b[0]), _where(a[1], swap, b[1])
    found: Any = [torch.stack(part, dim) for part in zip(*rows, strict=True)]
    return torch.return_types.sort(found)


RULES |= {
    "prod": partial(_reduce, RULES["mul"]),
    "amax": partial(_reduce, _maximum),
    "amin": partial(_reduce, _minimum),
    "any": lambda x, *args, **kwargs: _reduce(RULES["or"], x.bool(), *args, **kwargs),
    "all": lambda x, *args, **kwargs: _reduce(RULES["and"], x.bool(), *args, **kwargs),
    "max": partial(_extreme, True),
    "min": partial(_extreme, False),
    "argmax": lambda *args, **kwargs: _extreme(True, *args, **kwargs)[1],
    "argmin": lambda *args, **kwargs: _extreme(False, *args, **kwargs)[1],
    "cumsum": lambda x, dim: torch.stack(list(accumulate(_lines(x + 0, dim))), dim),
    "norm": lambda x, *, dim, keepdim=False: _sum(x * x, dim, keepdim).sqrt(),
    "linalg_vecdot": lambda a, b, dim=-1: _sum(lift(a) * b, dim),
    "matmul": lambda a, b: _sum(lift(a).unsqueeze(-1) * lift(b).unsqueeze(-3), -2),
}
