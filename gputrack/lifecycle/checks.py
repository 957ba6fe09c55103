"""What the table refuses to hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from gputrack.base import limits
from gputrack.base.errors import InputError
from gputrack.base.parts import State

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe


def check_columns(recipe: "Recipe", new: State, old: Mapping[str, Tensor]) -> None:
    """Refuse a part's columns that differ in name, dtype or a row's shape from the table's."""
    for name in new.keys() | old.keys():
        member, own = "0", name
        if name.startswith("members."):
            member, _, own = name.removeprefix("members.").partition(".")
        part, _, key = own.partition(".")
        if not key:
            continue
        before, now = (_row(columns.get(name)) for columns in (old, new))
        if before != now:
            parts = recipe.backups[int(member) - 1] if int(member) else recipe
            owner = parts.filter if part == "filter" else parts.cues[int(part[3:])]
            raise InputError(
                f"{type(owner).__name__} changed each target's {key!r} from {before} to {now}; "
                "keep the names, shapes and dtypes that start gave, or begin the name with '_'"
            )


def check_room(recipe: "Recipe", targets: int) -> None:
    """Refuse a table of so many `targets`, before any memory is taken for it."""
    if targets > limits.TARGETS:
        raise InputError(
            f"that makes {targets} targets, and a tracker takes {limits.TARGETS}; "
            "give fewer boxes, or remove some targets"
        )
    filters = recipe.filter, *(backup.filter for backup in recipe.backups)
    particles = max(getattr(part, "particles", 1) for part in filters)
    if targets * particles > limits.ALL_PARTICLES:
        raise InputError(
            f"{targets} targets of particles={particles} each make over {limits.ALL_PARTICLES}; "
            "lower particles, or give fewer boxes"
        )


def _row(column: Tensor | None) -> Any:
    return None if column is None else (column.dtype, list(column.shape[1:]))
