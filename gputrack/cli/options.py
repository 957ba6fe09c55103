"""What several commands share."""

import os
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gputrack.base import limits
from gputrack.base.errors import InputError, check_count

_TRACKER = {
    "method": (str, "a named method; an unknown name lists them"),
    "device": (str, "auto, cpu, cuda or cuda:N"),
    "backend": (str, "auto, torch, numba or triton"),
    "seed": (int, "of the tracker's noise (default: 0)"),
    "particles": (int, "for each target, where the method has them"),
    "confident": (float, "the score from which a detection starts a target (default: 0.6)"),
    "classes": (str, "vote: a detection may match a target of another class (default); or strict"),
    "calls": (int, "siamese: network calls for each step and stream (default: CPU 22, GPU 256)"),
    "precision": (str, "siamese: float32 (default), or float16 on CUDA"),
}


def count(text: str) -> int:
    """Parse a whole number above zero."""
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is no whole number above 0")
    return int(text)


def add_tracker(parser: ArgumentParser) -> None:
    """Add the options that `tracker_options` reads."""
    for name, (kind, text) in _TRACKER.items():
        parser.add_argument(f"--{name}", type=kind, help=text)
    text = "siamese: the folder of its weights (default: GPUTRACK_WEIGHTS, or a download)"
    parser.add_argument("--network-weights", type=os.path.abspath, metavar="DIR", help=text)


def tracker_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords for `Tracker` that the user gave."""
    given = {name: getattr(args, name, None) for name in (*_TRACKER, "window")}
    given["weights"] = args.network_weights  # --weights is the detector's
    return {name: value for name, value in given.items() if value is not None}


def add_window(parser: ArgumentParser) -> None:
    """Add --window, which `tracker_options` reads too."""
    text = "the values that are black and white in pixels of over 8 bits (default: chosen)"
    parser.add_argument("--window", type=_window, metavar="LOW,HIGH", help=text)


def _window(text: str) -> list[float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not two numbers LOW,HIGH") from None
    return [low, high]


def add_render_width(parser: ArgumentParser) -> None:
    """Add --render-width, which `check_render_width` checks."""
    text = "scale the rendering to this width, which is quicker (default: the source's)"
    parser.add_argument("--render-width", type=count, metavar="PIXELS", help=text)


def check_render_width(args: Namespace) -> None:
    """Refuse a width that is out of range, or that has no rendering."""
    if args.render_width is not None:
        check_count("--render-width", args.render_width, 16, limits.FRAME_SIDE)
        if not args.render:
            raise InputError(f"--render-width {args.render_width} has no effect; add --render")


def add_range(parser: ArgumentParser) -> None:
    """Add --start and --end, which `check_range` checks."""
    parser.add_argument("--start", type=int, default=0, metavar="FRAME", help="the first, from 0")
    parser.add_argument("--end", type=int, metavar="FRAME", help="stop before this one")


def check_range(args: Namespace) -> None:
    """Refuse a range of frames that holds none."""
    check_count("--start", args.start, 0, 2**53)
    if args.end is not None:
        check_count("--end", args.end, 1, 2**53)
        if args.end <= args.start:
            raise InputError(f"--end {args.end} leaves no frame; give one after --start")


def add_detector(parser: ArgumentParser) -> None:
    """Add --detector, --weights and --every."""
    parser.add_argument("--detector", help="motion, face, module:function or a torchvision model")
    parser.add_argument("--weights", metavar="FILE", help="the torchvision model's state dict")
    parser.add_argument("--every", type=count, default=1, metavar="N", help="detect on 1 in N")


def add_connection(parser: ArgumentParser) -> None:
    """Add --timeout and --transport, for cameras."""
    add, text = parser.add_argument, "of silence after which a camera is down (default: 10)"
    add("--timeout", type=float, default=10.0, metavar="SECONDS", help=text)
    add("--transport", choices=("tcp", "udp"), default="tcp", help="for RTSP (default: tcp)")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show a warning as one line, without the source that raised it."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: print(f"gputrack: {text}", file=sys.stderr)  # type: ignore[assignment]
        yield
