"""What the cues share that learn a little from many views."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.tensors import known_zero

C = TypeVar("C")
M = TypeVar("M")
Adapt = Callable[[C, M, Frames, Tensor, Tensor], M]


def early(rate: float, amount: Tensor, views: Tensor) -> Tensor:
    """Return rate x amount [T], raised while there are few `views` [T] behind the model."""
    return amount * (0.3 / views).clamp(min=rate)


def unless_idle(adapt: Adapt[C, M]) -> Adapt[C, M]:
    """Skip an `adapt` in a step in which no target learns. Its kernels skip single targets.

    Only on the CPU: a GPU would have to stop to say so.
    """

    @wraps(adapt)
    def run(cue: C, model: M, frames: Frames, boxes: Tensor, amount: Tensor) -> M:
        return model if known_zero(amount) else adapt(cue, model, frames, boxes, amount)

    return run


def learners_only(adapt: Adapt[C, M]) -> Adapt[C, M]:
    """Spare an `adapt` the targets whose amount is 0, which it must leave as they are.

    Only on the CPU: a GPU would have to stop to say which they are.
    """

    @wraps(adapt)
    def run(cue: C, model: Any, frames: Frames, boxes: Tensor, amount: Tensor) -> Any:
        if amount.device.type != "cpu" or len(rows := amount.nonzero()[:, 0]) == len(amount):
            return adapt(cue, model, frames, boxes, amount)
        if not len(rows):
            return model
        some: Any = {k: value.index_select(0, rows) for k, value in model.items() if k[0] != "_"}
        new: Any = adapt(cue, some, frames[rows], boxes[rows], amount[rows])
        return {k: model[k].index_copy(0, rows, value) for k, value in new.items()}

    return run
