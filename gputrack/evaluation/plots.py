"""Matplotlib figures that need no display."""

from typing import Any

from gputrack.errors import InputError


def new_axes(**properties: Any) -> Any:
    """Return the axes of a new figure, or say how to get Matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError(
            f"a plot needs Matplotlib, which does not load ({error}); install gputrack[eval]"
        ) from error
    axes = Figure(layout="constrained").add_subplot(**properties)
    axes.grid(alpha=0.3)
    return axes
