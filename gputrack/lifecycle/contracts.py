"""Holding a recipe's parts to their contracts, so that a fault is named where it starts.

Shapes cost nothing to check. Values are checked for a user's own cues only, and only on the CPU:
on a GPU, where a check would stall the step, a score that is not a number counts as no match.
"""

from functools import reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gputrack import limits
from gputrack.cues.base import Cue
from gputrack.errors import InputError
from gputrack.filters.base import Evidence
from gputrack.parts import State, is_ours

if TYPE_CHECKING:
    from gputrack.recipe import Recipe


class CheckedEvidence(Evidence):
    """`Evidence` that checks what each cue answers."""

    def observe(self, windows: Tensor, active: Tensor | None = None) -> None:
        super().observe(windows, active)
        for cue, model in self:
            _check_dict(cue, "observe", model)

    def score(self, boxes: Tensor) -> Tensor:
        scores = (_checked(cue, cue.score(model, self.frames, boxes), boxes) for cue, model in self)
        return reduce(torch.add, scores)

    def check_models(self, models: list[State], method: str) -> None:
        """Refuse models, from each cue's `method`, that the table could not hold."""
        rows, device = len(self.frames), self.frames.device
        for cue, model in zip(self.cues, models, strict=True):
            _check_dict(cue, method, model)
            if is_ours(type(cue)):
                continue
            for name, value in model.items():
                if name.startswith("_"):
                    continue
                said = f"{type(cue).__name__}.{method} returned {name!r}"
                if not _is_tensor(value, device) or value.shape[:1] != (rows,):
                    raise InputError(
                        f"{said} as {_described(value)}; give a tensor [{rows}, ...] on {device}, "
                        "with a row for each target"
                    )
                if device.type == "cpu" and value.isnan().any():
                    raise InputError(f"{said} with NaN in it; guard its divisions and logarithms")


def check_columns(recipe: "Recipe", new: State, old: State) -> None:
    """Refuse a part's columns that differ in name, dtype or a row's shape from the table's."""
    for name in new.keys() | old.keys():
        part, _, key = name.partition(".")
        if not key:
            continue
        before, now = (_row(columns.get(name)) for columns in (old, new))
        if before != now:
            owner = recipe.filter if part == "filter" else recipe.cues[int(part[3:])]
            raise InputError(
                f"{type(owner).__name__} changed each target's {key!r} from {before} to {now}; keep "
                "the names, shapes and dtypes that start gave, or begin a passing name with '_'"
            )


def check_room(recipe: "Recipe", targets: int) -> None:
    """Refuse a table of so many `targets`, before any memory is taken for it."""
    if targets > limits.TARGETS:
        raise InputError(
            f"that makes {targets} targets, and a tracker takes {limits.TARGETS}; "
            "give fewer boxes, or remove some targets"
        )
    particles = getattr(recipe.filter, "particles", 1)
    if targets * particles > limits.ALL_PARTICLES:
        raise InputError(
            f"{targets} targets of particles={particles} each make over {limits.ALL_PARTICLES}; "
            "lower particles, or give fewer boxes"
        )


def _checked(cue: Cue, scores: Any, boxes: Tensor) -> Tensor:
    if is_ours(type(cue)):
        return scores
    name, device = type(cue).__name__, boxes.device
    if not _is_tensor(scores, device) or scores.shape != boxes.shape[:2]:
        raise InputError(
            f"{name}.score returned {_described(scores)} for boxes {list(boxes.shape)}; "
            f"give a tensor {list(boxes.shape[:2])} on {device}"
        )
    scores = scores.float()
    if device.type == "cpu" and not (scores < torch.inf).all():
        raise InputError(
            f"{name}.score returned NaN or +inf; give a number from -sharpness to 0 for every "
            "box, also for one that is outside the frame"
        )
    return scores.nan_to_num(-cue.sharpness, 0.0, -cue.sharpness)


def _check_dict(cue: Cue, method: str, model: Any) -> None:
    if not isinstance(model, dict):
        raise InputError(
            f"{type(cue).__name__}.{method} returned {_described(model)}; "
            "return the model, a dict of tensors"
        )


def _is_tensor(value: Any, device: torch.device) -> bool:
    return isinstance(value, Tensor) and value.device == device


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor {list(value.shape)} on {value.device}"
    return f"a {type(value).__name__}"


def _row(column: Tensor | None) -> Any:
    return None if column is None else (column.dtype, list(column.shape[1:]))
