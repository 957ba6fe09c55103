"""Track many live cameras, until stopped."""

import logging
import os
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gputrack.base.errors import InputError, check_number
from gputrack.cli import options

_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}


def _rotation(text: str) -> tuple[str, float]:
    if (found := re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", text.lower())) and float(found[1]):
        for kind, units in (("size", _BYTES), ("seconds", _SECONDS)):
            if found[2] in units:
                return kind, float(found[1]) * units[found[2]]
    raise ArgumentTypeError(f"{text!r} is no size or time such as 100MB, 30min, 1h or 1d")


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535:
        raise ArgumentTypeError(f"{text!r} is no PORT or HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="[NAME=] a URL, device or file; or FILE.toml")
    options.add_detector(parser)
    add("--duration", type=float, metavar="SECONDS", help="end after so long")
    options.add_connection(parser)
    options.add_window(parser)
    add("--decoder", default="auto", help="auto (the tracker's device), cpu, cuda or cuda:N")
    add("--forget", type=float, default=30, metavar="SECONDS", help="end a dead camera's targets")
    add("--out", type=Path, default="-", metavar="FILE.jsonl", help="appended to (default: stdout)")
    add("--events", type=Path, metavar="FILE.jsonl", help="- for stdout; it may be --out's file")
    add(
        "--rotate",
        type=_rotation,
        action="append",
        default=[],
        metavar="100MB|1h",
        help="start a new file at this size or this often",
    )
    add("--keep", type=options.count, metavar="N", help="old files (default: all)")
    add("--write-timeout", type=float, default=10, metavar="SECONDS", help="for a blocked output")
    add("--checkpoint", type=Path, nargs="?", const=True, metavar="FILE", help="never reuse an id")
    add("--metrics", type=_address, metavar="[HOST:]PORT", help="metrics, health and a live page")
    add("--ray", nargs="?", const="", metavar="ADDRESS", help="a cluster, or start one here")
    add("--actors", type=options.count, metavar="N", help="with --ray (default: as many as fit)")
    add("--cpus", type=options.count, default=1, help="cores for each actor")
    add("--gpus", type=float, help="share of a GPU for each actor (default: 1, if any)")
    options.add_tracker(parser)


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    log, handler = logging.getLogger("gputrack"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("gputrack: %(message)s"))
    before = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False  # a detector's module may have set up logging of its own
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]


@options.plain_warnings()
@_logging_to_stderr()
def run(args: Namespace) -> int:
    """Check that the options go together, watch, and sum up."""
    _check(args)
    if "torch" not in sys.modules:
        # Between kernels, torch's threads would spin on the cores that the decoders need.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    from gputrack.io.lines import Rotation
    from gputrack.io.live.sources import to_sources
    from gputrack.io.results import check_outputs
    from gputrack.run.watch.actors import Cluster
    from gputrack.run.watch.service import STDOUT, Outputs, watch
    from gputrack.run.watch.worker import Settings

    tracker = options.tracker_options(args)
    window = tracker.pop("window", None)  # the cameras give the tracker 8 bits
    sources = to_sources(
        args.sources, timeout=args.timeout, transport=args.transport, window=window
    )
    # A named pipe or a device is written as it is.
    streams = {
        STDOUT,
        *(p for p in (args.out, args.events) if p and p.exists() and not p.is_file()),
    }
    files = list(
        {path.resolve(): path for path in {args.out, args.events} - streams if path}.values()
    )
    inputs = [*args.sources, *(source.address for source in sources), args.weights]
    check_outputs([*files, args.checkpoint], [p for p in inputs if p and os.path.exists(p)])
    if wrong := [path for path in files if path.suffix.lower() not in (".jsonl", ".ndjson")]:
        raise InputError(f"{wrong[0]} is written as JSON lines; end its name in .jsonl")
    shared = args.events and args.events.resolve() == args.out.resolve()
    rotation = Rotation(**dict(args.rotate), keep=args.keep)
    events = args.out if shared else args.events
    outputs = Outputs(args.out, events, rotation, args.write_timeout, args.checkpoint, args.metrics)
    weights = args.weights and os.path.abspath(args.weights)
    settings = Settings(args.detector, weights, args.every, args.forget, args.decoder, tracker)
    cluster = None if args.ray is None else Cluster(args.ray, args.actors, args.cpus, args.gpus)
    ends, signalled = watch(sources, settings, outputs, args.duration, cluster)
    for source, end in zip(sources, ends, strict=True):
        counts = f"{end.frames} frames, {end.dropped} dropped, {end.damaged} damaged"
        counts += f", {end.reconnections} reconnections" + f"; {end.cause}" * bool(end.cause)
        print(f"gputrack: camera {source.name}: {counts}", file=sys.stderr)
    broken = any(end.state == "ended" and end.cause for end in ends)
    return int(broken or not (signalled or any(end.frames for end in ends)))


def _check(args: Namespace) -> None:
    if not args.detector:
        raise InputError("there is nothing to track; give --detector motion, or your own")
    for name in ("duration", "forget", "write_timeout", "gpus"):
        if (value := getattr(args, name)) is not None:
            check_number(f"--{name.replace('_', '-')}", value, 0, 1 if name == "gpus" else 1e9)
    if args.keep and not args.rotate:
        raise InputError("--keep needs --rotate; give a size or a time, such as 100MB or 1h")
    if args.actors and args.ray is None:
        raise InputError("--actors needs --ray; give both")
    if args.checkpoint is True:
        if str(args.out) == "-":
            raise InputError("--checkpoint has no --out to take its name from; give it a FILE")
        args.checkpoint = Path(f"{args.out}.checkpoint")
