"""The table as a flat dict of tensors, and back."""

import json
from collections.abc import Callable, Mapping
from typing import Any, get_type_hints

import numpy as np
import torch
from torch import Tensor

from gputrack.base import limits
from gputrack.base.errors import InputError
from gputrack.base.parts import State
from gputrack.state.galleries import Galleries
from gputrack.state.migrations import VERSION, Pattern, migrate
from gputrack.state.streams import Cadence, Depth, Size
from gputrack.state.table import Table, prefixed, section
from gputrack.state.targets import Targets

# A row of each is a stream's number, and then the record's fields.
_RECORDS: dict[str, Any] = {"cadences": Cadence, "sizes": Size, "windows": Depth}
# What the host knows: each entry's dtype and shape, where -1 is any length.
_HOST: dict[str, tuple[torch.dtype, tuple[int, ...]]] = {
    "version": (torch.int64, ()),
    "seed": (torch.int64, ()),
    "next_id": (torch.int64, ()),
    "serials": (torch.int64, (-1, 2)),
    "clocks": (torch.float64, (-1, 2)),
    "names": (torch.uint8, (-1,)),
    "class_names": (torch.uint8, (-1,)),
    **{name: (torch.float64, (-1, 1 + len(kind._fields))) for name, kind in _RECORDS.items()},
}
_SINCE_2 = ("version", "class_names", *_RECORDS)
# Version 1 kept the upper byte of 16 bits, and its targets' models are of that picture.
_UPPER_BYTE = Depth(0, 2**16 - 1)
_REMEDY = "load it into a tracker with the method and settings that made it"


def flatten(table: Table, seed: int, version: int = VERSION) -> State:
    """Return copies of all that a run needs to go on. The columns are named "targets.*"."""
    host: dict[str, Any] = {
        "version": version,
        "seed": seed,
        "next_id": table.next_id,
        "serials": sorted(table.serials.items()),
        "clocks": sorted(table.clocks.items()),
        "names": list(json.dumps(table.names).encode()),
        "class_names": list(json.dumps(table.class_names, sort_keys=True).encode()),
    }
    for name in _RECORDS:
        host[name] = [(stream, *row) for stream, row in sorted(getattr(table, name).items())]
    state = {
        name: torch.tensor(np.reshape(host[name], shape), dtype=dtype, device="cpu")
        for name, (dtype, shape) in _HOST.items()
    }
    columns = {
        name: value.clone(memory_format=torch.contiguous_format)
        for name, value in table.columns.items()
    }
    if table.galleries is not None:
        state |= prefixed(table.galleries.flatten(), "galleries")
    return state | prefixed(columns, "targets")


def absent(state: Mapping[str, Any]) -> list[str]:
    """Return the entries that every snapshot has and `state` lacks."""
    return [name for name in _HOST if name not in state and name not in _SINCE_2]


def foreign(state: Mapping[str, Any]) -> list[str]:
    """Return the entries of `state` that no snapshot has."""
    sections = "targets.", "galleries."
    return [name for name in state if name not in _HOST and not name.startswith(sections)]


def restore(
    state: State, device: torch.device, example: Callable[[], Pattern]
) -> tuple[Table, int]:
    """Undo `flatten`. `example` shows the state of one target under the tracker's recipe."""
    state = flatten(Table(), 0, version=1) | state  # version 1 did not name itself
    for name, (dtype, shape) in _HOST.items():
        value = state[name]
        fits = isinstance(value, Tensor) and value.dtype == dtype and value.dim() == len(shape)
        if not fits or value.shape[1:] != shape[1:]:
            raise InputError(f"state[{name!r}] is not as state_dict() made it; pass it unchanged")
    if not 1 <= (version := int(state["version"])) <= VERSION:
        raise InputError(
            f"state has format version {version}, and this gputrack reads up to {VERSION}; "
            "upgrade gputrack"
        )
    columns = section(state, "targets")
    ids = streams = np.zeros(0, np.int64)
    if columns:
        columns = migrate(columns, version, pattern := example())
        _check_layout(columns, pattern.columns)
        ids, streams = (columns[name].cpu().numpy().copy() for name in ("ids", "streams"))
    try:
        records = {name: _records(kind, state[name]) for name, kind in _RECORDS.items()}
        if version == 1:
            records["windows"] = dict.fromkeys(streams.tolist(), _UPPER_BYTE)
        classes = json.loads(bytes(state["class_names"].tolist()))
        galleries = section(state, "galleries")
        table = Table(
            {name: value.detach().to(device, copy=True) for name, value in columns.items()},
            ids,
            streams,
            next_id=int(state["next_id"]),
            serials=dict(state["serials"].tolist()),
            clocks={int(stream): time for stream, time in state["clocks"].tolist()},
            names=tuple(json.loads(bytes(state["names"].tolist()))),
            class_names={
                int(stream): {int(number): str(name) for number, name in own.items()}
                for stream, own in classes.items()
            },
            galleries=Galleries.restore(galleries, device) if galleries else None,
            **records,
        )
        sound = _is_sound(table)
    except (ValueError, TypeError, OverflowError, AttributeError):
        sound = False
    if not sound:
        raise InputError("the state contradicts itself; pass one that state_dict() made, unchanged")
    return table, int(state["seed"])


def _records(kind: Any, rows: Tensor) -> dict[int, Any]:
    """Rows [S, 1 + fields] -> each stream's record, whose fields have their declared types."""
    if not rows.isfinite().all():
        raise ValueError("not finite")
    types = get_type_hints(kind).values()
    return {
        int(stream): kind(*(cast(value) for cast, value in zip(types, row, strict=True)))
        for stream, *row in rows.tolist()
    }


def _check_layout(columns: State, example: State) -> None:
    if odd := sorted(columns.keys() ^ example.keys()):
        raise InputError(f"the state and this tracker differ in {', '.join(odd[:4])}; {_REMEDY}")
    rows = tuple(getattr(columns["ids"], "shape", ())[:1])
    for name, value in columns.items():
        wanted = (example[name].dtype, (*rows, *example[name].shape[1:]))
        found = (value.dtype, tuple(value.shape)) if isinstance(value, Tensor) else type(value)
        if found != wanted or not rows:
            raise InputError(f"the state's {name} is {found}, not {wanted}; {_REMEDY}")


def _is_sound(table: Table) -> bool:
    if table.columns and not (
        0 < len(table) <= limits.TARGETS
        and bool(Targets.of(table.columns).boxes.isfinite().all())
        and min(int(table.columns[k].min()) for k in ("labels", "classes")) >= -1 - len(table.names)
    ):
        return False
    return bool(
        (np.diff([0, *table.ids, table.next_id]) > 0).all()
        and ((table.streams >= 0) & (table.streams < limits.STREAMS)).all()
        and (table.galleries is None or (table.galleries.records["id"] < table.next_id).all())
        and np.isfinite(list(table.clocks.values())).all()
        and all(min(size) > 0 for size in table.sizes.values())
        and all(depth.low < depth.high for depth in table.windows.values())
        and all(min(cadence) >= 0 < cadence.period for cadence in table.cadences.values())
        and all(isinstance(name, str) for name in table.names)
    )
