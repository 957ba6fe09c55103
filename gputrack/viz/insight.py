"""What a tracker thinks of one target, drawn on a frame."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from gputrack.cues import BorderGradient, Contour, OpticalFlow, SpatialMixture
from gputrack.errors import check_choice, check_number
from gputrack.lifecycle.table import section
from gputrack.ops.boxes import around, centers, mean_side, sizes
from gputrack.ops.contour import contrasts, directions
from gputrack.ops.flow import grey_windows
from gputrack.ops.mixture import MEANS, VARIANCES
from gputrack.tracker import Tracker
from gputrack.viz.colors import mode_colors
from gputrack.viz.target import Target

_GRID = 41


def plot_particles(
    tracker: Tracker, frame: Any, target: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the centres of a target's particles on the last frame, by weight."""
    one = Target(tracker, target)
    state = section(one.columns, "filter")
    if "log_weights" not in state:
        raise one.lacks("particles", "color_pf")
    places = state["particles"][0, :2].T if "particles" in state else state["places"][0]
    weights, order = state["log_weights"][0].softmax(0).cpu().sort()
    ax = one.close_up(frame, ax, f"{len(weights)} particles", 1.0)
    x, y = places.cpu()[order].numpy().T
    shares = weights.numpy()
    area = 6 + 50 * shares / shares.max()
    dots = ax.scatter(x, y, area, shares, cmap="plasma", vmin=0, ec="black", lw=0.3, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="weight")
    return ax


def plot_likelihood(
    tracker: Tracker,
    frame: Any,
    target: int | None = None,
    *,
    cue: str | None = None,
    reach: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the log-likelihood of the target's box, moved up to `reach` mean sides each way.

    `cue` is a class's name, such as "ColorHistogram". Without it, all cues add up.
    """
    check_number("reach", reach, 1e-3, 1e3)
    one = Target(tracker, target)
    if cue is not None:
        check_choice("cue", cue, tuple(type(part).__name__ for part in tracker.recipe.cues))
    with tracker._running():
        frames, box = one.frames(frame), one.box
        line = torch.linspace(-reach, reach, _GRID, device=box.device) * mean_side(box)
        places = centers(box) + torch.cartesian_prod(line, line).flip(1)
        boxes, active = around(places, sizes(box))[None], box.new_ones(1, 1, dtype=torch.bool)
        scores = [
            part.score(part.observe(model, frames, box[:, None], active), frames, boxes)
            for part, model in one.cues()
            if cue in (None, type(part).__name__)
        ]
    surface = torch.cat(scores).sum(0).view(_GRID, _GRID).cpu().numpy()
    x, y = places.T.reshape(2, _GRID, _GRID).cpu().numpy()
    ax = one.close_up(frame, ax, cue or "all cues", max(reach - 0.25, 0.25))
    # The frame's own colours would read as likelihood.
    picture = ax.images[-1]
    picture.set(data=np.asarray(picture.get_array()).mean(2), cmap="gray", clim=(0, 255))
    mesh = ax.pcolormesh(x, y, surface, cmap="magma", alpha=0.75)
    ax.figure.colorbar(mesh, ax=ax, label="log-likelihood of the centre")
    return ax


def plot_modes(
    tracker: Tracker, frame: Any, target: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw SMOG's modes in their colours, one deviation wide, with their weights."""
    one = Target(tracker, target)
    modes = one.cue(SpatialMixture, "smog")[1]["mixture"][0].cpu().numpy()
    corner, size = one.box[0, :2].cpu().numpy(), sizes(one.box)[0].cpu().numpy()
    ax = one.close_up(frame, ax, "modes", 0.25)
    ax.images[-1].set_alpha(0.5)
    for mode in sorted(modes[modes[:, 0] > 0], key=lambda mode: -mode[VARIANCES][:2].prod()):
        x, y = corner + mode[MEANS][:2] * size
        width, height = 2 * np.sqrt(mode[VARIANCES][:2]) * size
        oval = Ellipse((x, y), width, height, fc=mode_colors(mode), ec="black", alpha=0.9)
        ax.add_patch(oval).set_label(f"{mode[0]:.0%}")
    ax.legend(title="weight", loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return ax


def plot_normals(
    tracker: Tracker, frame: Any, target: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the contour's normals, each with a dot at its strongest step in colour, if it counts."""
    one = Target(tracker, target)
    outlines = [cue for cue, _ in one.cues() if isinstance(cue, Contour | BorderGradient)]
    if not outlines:
        raise one.lacks("contour", "color_contour")
    cue, box = outlines[0], one.box.cpu()
    steps = contrasts(
        one.frames(frame), one.box[:, None], lines=cue.lines, length=cue.length, spacing=cue.spacing
    )
    strength, place = steps[0, 0].cpu().max(1)
    unit, half = directions(cue.lines, box.device).T, sizes(box) / 2
    feet = centers(box) + half * unit
    stride = (mean_side(box) * cue.spacing).clamp(min=1)
    normals = torch.nn.functional.normalize(half.flip(1) * unit) * stride
    ends = torch.stack([feet - normals * cue.length / 2, feet + normals * cue.length / 2])
    edges = feet + normals * (place[:, None] - (cue.length - 1) / 2)
    ax = one.close_up(frame, ax, "normals and edges", 0.4)
    ax.plot(*ends.permute(2, 0, 1).numpy(), color="white", lw=1)
    least = cue.contrast * 3 * 255 if isinstance(cue, Contour) else 1
    x, y = edges[strength >= least].numpy().T
    ax.scatter(x, y, s=18, c="yellow", ec="black", lw=0.5, zorder=3)
    return ax


def plot_flow(
    tracker: Tracker, frame: Any, target: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how the target's corners move into `frame`: the next one, not yet given to `update`."""
    one = Target(tracker, target)
    cue, model = one.cue(OpticalFlow, "color_flow")
    with tracker._running():
        window = cue._window(model["box"])
        cell = sizes(window) / cue.cells
        origin = window[:, :2] + cell / 2
        core = around(
            (centers(model["box"]) - origin) / cell, sizes(model["box"]) * cue.core / cell
        )
        image = grey_windows(one.frames(frame), window, cells=cue.cells)
        starts, ends, matched, _ = cue._follow(model["image"], image, core)
    x, y = (starts[matched] * cell + origin).cpu().numpy().T
    dx, dy = ((ends - starts)[matched] * cell).cpu().numpy().T
    ax = one.close_up(frame, ax, f"flow of {len(x)} corners", 0.4)
    ax.quiver(x, y, dx, dy, angles="xy", scale_units="xy", scale=1, fc="white", ec="black", lw=0.4)
    return ax
