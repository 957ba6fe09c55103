"""One target's row of a tracker, read for a picture. Nothing here changes the tracker."""

from typing import Any, TypeVar

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from gputrack.cues import Cue
from gputrack.errors import InputError
from gputrack.inputs.boxes import to_rows
from gputrack.lifecycle.table import section
from gputrack.ops.boxes import mean_side
from gputrack.ops.frames import Frames
from gputrack.parts import State
from gputrack.tracker import Tracker
from gputrack.viz.images import to_rgb

C = TypeVar("C", bound=Cue)


def axes(ax: Axes | None, size: tuple[float, float] = (5, 4)) -> Axes:
    """Return `ax`, or the axes of a new figure of `size` inches."""
    return ax or pyplot.subplots(figsize=size, layout="constrained")[1]


def show_frame(ax: Axes, image: np.ndarray) -> None:
    """Draw [H, W, 3] so that pixel i covers i <= x < i + 1, as it does for boxes."""
    ax.imshow(image, extent=(0, image.shape[1], image.shape[0], 0))


class Target:
    """The columns [1, ...] of the target with the id `target`, or else of the first one."""

    def __init__(self, tracker: Tracker, target: int | None) -> None:
        table = tracker._table
        if not len(table):
            raise InputError("the tracker has no targets to draw; add one first")
        row = 0 if target is None else int(to_rows(target, table.ids)[0])
        self.tracker, self.id = tracker, int(table.ids[row])
        self.columns = {name: value[row : row + 1] for name, value in table.columns.items()}
        self.box = self.columns["boxes"]

    def cues(self) -> list[tuple[Cue, State]]:
        """Return each cue with its model."""
        cues = enumerate(self.tracker.recipe.cues)
        return [(cue, section(self.columns, f"cue{i}")) for i, cue in cues]

    def cue(self, kind: type[C], method: str) -> tuple[C, State]:
        """Return the first cue of a kind, which `method` is known to have, with its model."""
        for cue, model in self.cues():
            if isinstance(cue, kind):
                return cue, model
        raise self.lacks(f"{kind.__name__} cue", method)

    def lacks(self, what: str, method: str) -> InputError:
        """Return the error for a picture that this method has nothing for."""
        return InputError(f"method={self.tracker.recipe.name!r} has no {what}; try {method!r}")

    def frames(self, frame: Any) -> Frames:
        """Return a frame as the cues see it."""
        slots = torch.zeros(1, dtype=torch.int64, device=self.box.device)
        return Frames([self.tracker._picture(frame, "frame")], slots)

    def close_up(self, frame: Any, ax: Axes | None, title: str, margin: float) -> Axes:
        """Draw the box on the frame, with `margin` mean sides around it."""
        ax = axes(ax)
        show_frame(ax, to_rgb(frame, self.tracker.channel_order))
        (x1, y1, x2, y2), pad = self.box[0].tolist(), margin * mean_side(self.box).item()
        ax.add_patch(Rectangle((x1, y1), x2 - x1, y2 - y1, fill=False, color="white", zorder=2))
        ax.set(xlim=(x1 - pad, x2 + pad), ylim=(y2 + pad, y1 - pad))
        ax.set_title(f"Target {self.id}: {title}", fontsize="medium")
        return ax
