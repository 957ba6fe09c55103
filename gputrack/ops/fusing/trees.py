"""The tensors in nested arguments and results. torch's pytrees take ten times as long."""

from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from torch import Tensor

from gputrack.base.parts import Part
from gputrack.ops.frames import Frames
from gputrack.ops.fusing.symbol import Symbol


class _Frames(NamedTuple):
    """What a fused function sees of `Frames`."""

    slots: Tensor
    sizes: Tensor


@cache
def _branches(kind: type) -> Callable[[Any], Iterable[Any]] | None:
    """Return what lists the values in a container of this type, or None for a leaf."""
    if kind is dict:
        return dict.values
    if kind in (tuple, list) or hasattr(kind, "_make"):
        return iter
    if issubclass(kind, Frames):
        return attrgetter(*_Frames._fields)
    if is_dataclass(kind) and not issubclass(kind, Part):
        names = [item.name for item in fields(kind)]
        return attrgetter(*names) if len(names) > 1 else lambda v: [getattr(v, n) for n in names]
    return None


def flatten(values: Iterable[Any], tensors: list[Tensor], key: list[Any]) -> None:
    """Add the tensors in `values` to `tensors`, and the containers and constants to `key`."""
    for value in values:
        kind: Any = type(value)
        if kind is Tensor or isinstance(value, Tensor):
            tensors.append(value)
        elif branches := _branches(kind):
            key += len(tensors), kind, tuple(value) if kind is dict else None
            flatten(branches(value), tensors, key)
            key += len(tensors), ...
        else:
            key += len(tensors), kind, value


def builder(value: Any, place: Callable[[Any], int]) -> Callable[[list[Any]], Any]:
    """Return what copies `value`, with the item at `place(tensor)` of a list for each tensor."""
    if isinstance(value, Tensor | Symbol):
        return itemgetter(place(value))
    kind: Any = type(value)
    if not (branches := _branches(kind)):
        return lambda items: value
    parts = [builder(branch, place) for branch in branches(value)]
    if kind in (tuple, list):
        return lambda items: kind([part(items) for part in parts])
    if issubclass(kind, tuple | Frames):
        named: Any = _Frames if issubclass(kind, Frames) else kind
        return lambda items: named._make([part(items) for part in parts])
    names = value if kind is dict else [item.name for item in fields(kind)]
    pairs = list(zip(names, parts, strict=True))
    if kind is dict:
        return lambda items: {name: part(items) for name, part in pairs}
    return lambda items: kind(**{name: part(items) for name, part in pairs})
