"""The front door."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack import methods
from gputrack.base import limits
from gputrack.base.errors import InputError, check_choice, check_count, check_number
from gputrack.base.parts import State, from_data, to_data
from gputrack.base.records import replace
from gputrack.base.tracing import untraced
from gputrack.graph import Graphs
from gputrack.inputs.batch import FrameBatch
from gputrack.inputs.boxes import check_boxes, check_corrections, to_labels, to_rows, to_xyxy
from gputrack.inputs.depth import Window, to_window
from gputrack.inputs.detections import to_detections
from gputrack.inputs.frames import next_picture, split_streams
from gputrack.inputs.histograms import to_histograms, to_regions, to_sizes
from gputrack.inputs.ranges import RangeWatch
from gputrack.inputs.times import tick
from gputrack.lifecycle.births import start
from gputrack.lifecycle.checks import check_room
from gputrack.lifecycle.corrections import restart
from gputrack.lifecycle.resizing import fit_to_frames
from gputrack.lifecycle.waiting import start_waiting
from gputrack.methods.recipe import Recipe
from gputrack.ops import workers
from gputrack.ops.backends import choose_backend, choose_device, default_budget
from gputrack.ops.dispatch import using
from gputrack.ops.frames import Frames, Picture
from gputrack.ops.transfer import send
from gputrack.state import snapshot
from gputrack.state.migrations import VERSION, Pattern
from gputrack.state.streams import Cadence, Depth
from gputrack.state.table import Table
from gputrack.state.targets import Targets
from gputrack.state.view import View
from gputrack.step import advance
from gputrack.tracks import Status, Tracks, no_tracks

# The columns that `Tracks` shows, by dtype.
_REPORTED = ("ids", "status", "streams", "labels"), ("boxes", "scores", "velocities", "covariances")


class Tracker(torch.nn.Module):
    """Follows any number of targets, in any number of streams, in one batched step.

    A call that raises changes nothing.

    Args:
        method: A name from `gputrack.methods.NAMES`, or a `Recipe`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        backend: The kernels: "auto", "torch", "numba" or "triton".
        seed: Of the filters' noise.
        fps: The frame rate, where `update` gets no timestamps.
        channel_order: "rgb" or "bgr", of the frames.
        window: The values (low, high) that become black and white in frames that are not uint8.
            By default each stream's first frame chooses them. See also `set_window`.
        memory_budget: The bytes that one operation's temporaries may take.
        graph: On CUDA, replay the steps without detections as a CUDA graph. See docs/gpu.md.
        **settings: Changes to the recipe's settings, such as `particles=500`.
    """

    window: Window | None = None
    _graphs: Graphs | None = None

    def __init__(
        self,
        method: str | Recipe = "hybrid",
        *,
        device: str | torch.device = "auto",
        backend: str = "auto",
        seed: int = 0,
        fps: float = 30,
        channel_order: str = "rgb",
        window: Any = None,
        memory_budget: int | None = None,
        graph: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        check_count("seed", seed, -(2**63), 2**63 - 1)
        check_number("fps", fps, 1e-3, 1e6)
        check_choice("channel_order", channel_order, ("rgb", "bgr"))
        if memory_budget is not None:
            check_count("memory_budget", memory_budget, 1, 2**63 - 1)
        if not isinstance(graph, bool):
            raise InputError(f"graph={graph!r:.80} is no switch; give True or False")
        self._graphs = Graphs() if graph else None
        self.recipe = methods.get(method).with_settings(**settings)
        self.seed, self.fps, self.channel_order = int(seed), float(fps), channel_order
        self.window = to_window(window)
        self._asked = backend, memory_budget
        self._table = Table()
        self._ranges = RangeWatch()
        self._move(choose_device(device))

    @untraced
    def add(self, frame: Any, boxes: Any, stream: int = 0, labels: Any = None) -> Tensor:
        """Start targets in one stream's frame.

        Args:
            frame: A tensor [3, H, W], an array [H, W, 3] or a PIL image.
            boxes: [T, 4] as x1, y1, x2, y2 in pixels.
            stream: The stream that the frame belongs to.
            labels: Text or whole numbers: one for each box, or one for all.

        Returns:
            The new targets' ids, int64 [T].
        """
        with self._running():
            corners = to_xyxy(boxes)
            check_room(self.recipe, len(self._table) + len(corners))
            table, batch, width, height = self._one_frame(frame, stream)
            check_boxes(corners, width, height)
            codes, names = to_labels(labels, len(corners), table.names)
            if not len(corners):
                return self._up(codes)
            table = start(
                self.recipe,
                replace(table, names=names),
                batch,
                boxes=self._up(corners),
                streams=np.full(len(corners), stream, np.int64),
                labels=self._up(codes),
                seed=self.seed,
            )
            return self._commit_added(table)

    @untraced
    def add_histogram(
        self,
        frame: Any,
        histogram: Any,
        size: Any,
        stream: int = 0,
        labels: Any = None,
        regions: Any = None,
    ) -> Tensor:
        """Start LOST targets from their colours, and wait for them to appear (Nummiaro 13, 14).

        Args:
            frame: A view of the background.
            histogram: [T, bins], as `histograms` returns them.
            size: The width and height at which to search: [2] or [T, 2].
            stream: The stream that the frame belongs to.
            labels: As for `add`.
            regions: [R, 4]: up to eight boxes to search in; by default, the frame's borders.

        Returns:
            The new targets' ids, int64 [T].
        """
        with self._running():
            table, batch, width, height = self._one_frame(frame, stream)
            histograms = to_histograms(histogram)
            sizes = to_sizes(size, len(histograms), width, height)
            codes, names = to_labels(labels, len(histograms), table.names)
            table = start_waiting(
                self.recipe,
                replace(table, names=names),
                batch,
                histograms=self._up(histograms),
                sizes=self._up(sizes),
                regions=self._up(to_regions(regions, sizes, width, height)),
                labels=self._up(codes),
                seed=self.seed,
            )
            return self._commit_added(table)

    @untraced
    def histograms(self, ids: Any) -> Tensor:
        """Return the colour models of some targets, as `add_histogram` takes them.

        Args:
            ids: One id, or K of them.

        Returns:
            Histograms [K, bins].
        """
        rows = self._up(to_rows(ids, self._table.ids))
        for name, column in (self._table.columns or self._example()).items():
            if name.endswith(".histogram"):
                return column[rows]
        raise InputError(f"method={self.recipe.name!r} keeps no such histogram; use 'color_pf'")

    @untraced
    def update(self, frame: Any, detections: Any = None, timestamp: Any = None) -> Tracks:
        """Follow all targets into the next frame, or the next frame of each stream.

        Args:
            frame: One frame as for `add`, a batch [S, ...], or a list with a frame or None for
                each of S streams.
            detections: A detector's output: rows [D, 4 to 6] of x1, y1, x2, y2, score, label, or
                a torchvision, supervision or Ultralytics result. None where it did not run.
                A list has one for each stream. A dict may hold "embeddings" [D, E] too, from a
                re-identification model.
            timestamp: In seconds, or a list with one for each stream. Without it, a frame comes
                1 / fps after the last. Stamps that come in bunches are evened out.

        Returns:
            All live targets of all streams.
        """
        with self._running():
            self._ranges.poll()
            count = len(items := split_streams(frame))
            frames = {stream: item for stream, item in enumerate(items) if item is not None}
            dt, table = tick(timestamp, count, tuple(frames), self._table, self.fps)
            found, table = to_detections(detections, count, tuple(frames), table, self.device)
            table, batch = self._take(table, frames, several=count > 1, watch=self._ranges)
            batch = replace(batch, dt=dt)
            if self._graphs and found is None:
                table = self._graphs.advance(self.recipe, table, batch, self.seed)
            else:
                # Small operations are quicker so. A user's part may want gradients of its own.
                lean = self.device.type == "cpu" and self.recipe.built_in
                with torch.inference_mode() if lean else nullcontext():
                    table = advance(self.recipe, table, batch, found, self.seed)
            tracks = self._report(table)
        vars(self)["_table"] = table  # Module.__setattr__ takes as long as a kernel.
        return tracks

    def forward(self, frame: Any, detections: Any = None, timestamp: Any = None) -> Tracks:
        """Calling the tracker is `update`."""
        return self.update(frame, detections, timestamp)

    @untraced
    def correct(self, frame: Any, ids: Any, boxes: Any) -> None:
        """Move targets to their true boxes, and let them forget what they learnt while adrift.

        A target keeps its id and its label. Its appearance and its motion start afresh, as after
        `add`. This is not a time step.

        Args:
            frame: The latest frame of the targets' stream, as for `add`.
            ids: One id or K of them, all of one stream.
            boxes: [K, 4] as x1, y1, x2, y2 in pixels, in the order of `ids`.
        """
        with self._running():
            corners, rows = to_xyxy(boxes), to_rows(ids, self._table.ids)
            chosen = check_corrections(rows, len(corners), self._table.ids, self._table.streams)
            if not len(rows):
                return
            table, batch, width, height = self._one_frame(frame, int(self._table.streams[rows[0]]))
            check_boxes(corners, width, height)
            ordered = self._up(corners[rows.argsort()])
            self._table = restart(self.recipe, table, batch, chosen, ordered)

    @untraced
    def remove(self, ids: Any) -> None:
        """End some targets.

        Args:
            ids: One id, or several.
        """
        kept = np.ones(len(self._table), bool)
        kept[to_rows(ids, self._table.ids)] = False
        with self._running():
            self._table = self._table.keep(kept)

    @untraced
    def remove_stream(self, stream: int) -> None:
        """End a stream's targets and forget its clock, so that another video can take its place.

        Args:
            stream: The stream's number.
        """
        check_count("stream", stream, 0, limits.STREAMS - 1)
        with self._running():
            self._table = self._table.without_stream(int(stream))

    def set_fps(self, fps: float, stream: int = 0) -> None:
        """Give one stream a frame rate of its own, until it is removed.

        Args:
            fps: It sets the time step where there is no timestamp, and tells a fast camera's
                stamps from bunched ones.
            stream: The stream's number.
        """
        check_number("fps", fps, 1e-3, 1e6)
        check_count("stream", stream, 0, limits.STREAMS - 1)
        own = {int(stream): Cadence(1 / float(fps), fps=float(fps))}
        self._table = replace(self._table, cadences=self._table.cadences | own)

    def set_window(self, window: Any, stream: int = 0) -> None:
        """Say which pixel values become black and white in one stream's frames that are not uint8.

        Args:
            window: (low, high), or None to go back to the tracker's own, or else to choose anew.
            stream: The stream's number.
        """
        check_count("stream", stream, 0, limits.STREAMS - 1)
        windows = {key: value for key, value in self._table.windows.items() if key != stream}
        if pair := to_window(window):
            windows[int(stream)] = Depth(*pair, fixed=True)
        self._table = replace(self._table, windows=windows)

    @property
    def windows(self) -> dict[int, Window]:
        """The window (low, high) of each stream that has one, whether it was set or chosen."""
        streams = sorted(self._table.windows.keys() | self._table.sizes.keys())
        return {s: depth[:2] for s in streams if (depth := self._depth(self._table, s))}

    @property
    def tracks(self) -> Tracks:
        """The targets as they stand, without a step."""
        return self._report(self._table)

    def save(self, path: str | os.PathLike[str], extra: Any = None) -> None:
        """Write the recipe and the state to one file, whole or not at all.

        Args:
            path: The file.
            extra: Anything that JSON can hold; `gputrack.io.state_file.read_extra` returns it.
        """
        from gputrack.io import state_file

        header = {"recipe": to_data(self.recipe), "fps": self.fps, "extra": extra}
        header |= {"channel_order": self.channel_order, "window": self.window}
        state_file.write(path, header, snapshot.flatten(self._table, self.seed))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        device: str | torch.device = "auto",
        *,
        backend: str = "auto",
        memory_budget: int | None = None,
        graph: bool = False,
        method: str | Recipe | None = None,
    ) -> "Tracker":
        """Go on from a file that `save` wrote. No code in the file is run.

        Args:
            path: A file from this release or an earlier one.
            device: As for `Tracker`.
            backend: As for `Tracker`.
            memory_budget: As for `Tracker`.
            graph: As for `Tracker`.
            method: Stands in for a recipe that the file could not hold, such as one with a network.

        Returns:
            The tracker, as it was saved.
        """
        from gputrack.io import state_file

        header, state = state_file.read(path)
        try:
            recipe = from_data(header["recipe"]) if method is None else method
            saved = {name: header[name] for name in ("fps", "channel_order")}
            saved["window"] = header.get("window")
        except (KeyError, TypeError, AttributeError) as error:
            raise state_file.damaged(path, f"its recipe is wrong: {error}") from None
        if snapshot.absent(state):
            raise state_file.damaged(path, "a part of the state is missing")
        saved |= {"backend": backend, "memory_budget": memory_budget, "graph": graph}
        tracker = cls(recipe, device=device, **saved)
        tracker._restore(state)
        return tracker

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Replace all targets with those of a snapshot.

        Args:
            state_dict: What `state_dict()` returned, on any device.
            *args: As for `torch.nn.Module.load_state_dict`.
            **kwargs: The same.

        Returns:
            The missing and the unexpected keys.
        """
        before = self._table, self.seed
        try:
            return super().load_state_dict(state_dict, *args, **kwargs)
        except RuntimeError:
            # torch refuses an unknown key only after it has loaded the others.
            self._table, self.seed = before
            raise

    def extra_repr(self) -> str:
        """Say in one line what this tracker is."""
        return (
            f"{self.recipe.name!r}, device='{self.device}', backend={self.backend!r}, "
            f"fps={self.fps:g}, targets={len(self._table)}"
        )

    def __repr__(self) -> str:
        table = f"\n{self.tracks._text()}" if len(self._table) else ""
        return f"{type(self).__name__}({self.extra_repr()}){table}"

    def _repr_html_(self) -> str:
        return self.tracks._html(f"{type(self).__name__}({self.extra_repr()})")

    # torch.nn.Module calls the next three, also on a tracker inside another module.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, value in snapshot.flatten(self._table, self.seed).items():
            destination[prefix + name] = value

    def _load_from_state_dict(
        self,
        state_dict: State,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        missing_keys += [prefix + name for name in snapshot.absent(own)]
        unexpected_keys += [prefix + name for name in snapshot.foreign(own)]
        if not snapshot.absent(own):
            self._restore(own)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Tracker":
        # Only the device counts: a pipeline's .half() must not round pixel coordinates.
        device = fn(torch.zeros(0, dtype=torch.int64, device=self.device)).device
        if device != self.device:
            self._move(choose_device(device))
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        # A tensor follows torch.load's map_location, which a device does not.
        device = torch.zeros(0, device=self.device)
        return super().__getstate__() | {"device": device, "_format": VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._move(state["device"].device)
        if (version := state.get("_format", 1)) != VERSION:
            self._restore(snapshot.flatten(self._table, self.seed, version))

    def _move(self, device: torch.device) -> None:
        backend = choose_backend(self._asked[0], device)
        budget = self._asked[1] or default_budget(device)
        for cue in sum((backup.cues for backup in self.recipe.backups), self.recipe.cues):
            cue.prepare(device)
        columns = {name: value.to(device) for name, value in self._table.columns.items()}
        galleries = self._table.galleries and self._table.galleries.to(device)
        self.device, self.backend, self.memory_budget = device, backend, budget
        self._table = replace(self._table, columns=columns, galleries=galleries)
        self._graphs = self._graphs and Graphs()
        if backend == "numba" and self.recipe.built_in:
            workers.expected = to_data(self.recipe)

    def _restore(self, state: State) -> None:
        padding = getattr(self.recipe.cues[0], "padding", 0.0)
        with self._running():
            self._table, self.seed = snapshot.restore(
                state, self.device, lambda: Pattern(self._example(), padding)
            )

    def _example(self) -> State:
        """Return the columns of one target in a grey frame: what this recipe's state looks like."""
        grey = torch.full((3, 128, 128), 128, dtype=torch.uint8, device=self.device)
        zero = np.zeros(1, np.int64)
        with self._running():
            table = start(
                self.recipe,
                Table(),
                FrameBatch((0,), (Picture(grey),)),
                boxes=self._up(np.array([[48, 48, 80, 80]], np.float32)),
                streams=zero,
                labels=self._up(zero),
                seed=0,
            )
        return dict(table.columns)

    def _report(self, table: Table) -> Tracks:
        windows = ({-1: Depth(*self.window, fixed=True)} if self.window else {}) | table.windows
        if not len(table):
            return replace(no_tracks(self.device), _windows=windows)
        values: State = {}
        for names in _REPORTED:
            if self.device.type == "cpu":
                dense = torch.contiguous_format
                values |= {n: table.columns[n].clone(memory_format=dense) for n in names}
                continue
            # One copy serves four columns: on a GPU, the cost is in the launches.
            columns = [table.columns[name] for name in names]
            copies = torch.cat([c.flatten() for c in columns]).split([c.numel() for c in columns])
            values |= {n: new.view_as(c) for n, new, c in zip(names, copies, columns, strict=True)}
        return Tracks(
            **values,
            visible=values["status"] == Status.TRACKING,
            _names=table.names,
            _class_names=table.class_names,
            _windows=windows,
        )

    def _commit_added(self, table: Table) -> Tensor:
        ids = Targets.of(table.columns).ids[len(self._table) :].clone()
        self._table = table
        return ids

    def _one_frame(self, frame: Any, stream: int) -> tuple[Table, FrameBatch, int, int]:
        """Return what `_take` does for one stream's frame, with its width and height."""
        check_count("stream", stream, 0, limits.STREAMS - 1)
        items = split_streams(frame)
        if len(items) != 1:
            raise InputError(
                f"frame holds {len(items)} streams; give one: frame[{stream}], stream={stream}"
            )
        table, batch = self._take(self._table, {int(stream): items[0]})
        return table, batch, *table.sizes[int(stream)]

    def _take(
        self,
        table: Table,
        frames: dict[int, Any],
        several: bool = False,
        watch: RangeWatch | None = None,
    ) -> tuple[Table, FrameBatch]:
        """Read some streams' frames. Return them, and `table` fitted to their windows and sizes."""
        pictures, windows = [], dict(table.windows)
        for stream, frame in frames.items():
            picture, depth = next_picture(
                frame,
                self.device,
                bgr=self.channel_order == "bgr",
                name=f"frame[{stream}]" if several else "frame",
                watch=watch,
                depth=self._depth(table, stream),
                first=stream not in table.sizes,
            )
            pictures.append(picture)
            windows.pop(stream, None)
            if depth:
                windows[stream] = depth
        batch = FrameBatch(tuple(frames), tuple(pictures))
        return fit_to_frames(self.recipe, replace(table, windows=windows), batch), batch

    def _depth(self, table: Table, stream: int) -> Depth | None:
        own = table.windows.get(stream)
        return own if not self.window or (own and own.fixed) else Depth(*self.window, fixed=True)

    def _up(self, array: np.ndarray) -> Tensor:
        return send(array, self.device)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Run on the tracker's device, and so on the caller's current CUDA stream there."""
        cuda = self.device.type == "cuda" and torch.cuda.is_initialized()
        casting = torch.is_autocast_enabled(self.device.type)
        try:
            with (
                torch.cuda.device(self.device) if cuda else nullcontext(),
                torch.no_grad(),
                nullcontext() if torch.get_default_dtype() == torch.float32 else _in_float32(),
                torch.autocast(self.device.type, enabled=False) if casting else nullcontext(),
                using(self.backend, self.memory_budget),
            ):
                yield
        except (MemoryError, RuntimeError) as error:
            kind = MemoryError if isinstance(error, MemoryError) else torch.cuda.OutOfMemoryError
            if not isinstance(error, kind) and "can't allocate memory" not in str(error):
                raise
            particles = getattr(self.recipe.filter, "particles", None)
            raise kind(
                f"{self.device} ran out of memory; the tracker is as it was, with "
                f"{len(self._table)} targets. Lower memory_budget={self.memory_budget}"
                + (f" or particles={particles}" if particles else "")
                + ", or track fewer targets or streams"
            ) from error


def coasted(tracker: Tracker, stream: int, time: float) -> Tracks:
    """Return a stream's targets carried on to `time`, as guesses, for a frame that is lost."""
    tracks = tracker.tracks
    tracks = tracks[tracks.streams == stream]
    moved = tracks.velocities * (time - tracker._table.clocks.get(stream, time))
    return replace(
        tracks,
        boxes=tracks.boxes + moved.repeat(1, 2),
        status=tracks.status.masked_fill(tracks.visible, Status.OCCLUDED),
        visible=torch.zeros_like(tracks.visible),
    )


def view_of(tracker: Tracker, target: int | None) -> View:
    """Open the target with the id `target`, or else the first one, to `gputrack.viz`."""
    table = tracker._table
    if not len(table):
        raise InputError("the tracker has no targets to draw; add one first")
    row = 0 if target is None else int(to_rows(target, table.ids)[0])
    columns = {name: value[row : row + 1] for name, value in table.columns.items()}
    own, stream = Targets.of(columns, len(tracker.recipe.cues)), int(table.streams[row])

    @contextmanager
    def seeing(frame: Any) -> Iterator[Frames]:
        with tracker._running():
            _, batch = tracker._take(table, {stream: frame})
            yield Frames(batch.pictures, torch.zeros_like(own.ids))

    cues = list(zip(tracker.recipe.cues, own.models, strict=True))
    return View(
        int(table.ids[row]), own.boxes, own.filter, cues, seeing, tracker._depth(table, stream)
    )


@contextmanager
def _in_float32() -> Iterator[None]:
    """The state is float32, and a mask times a number takes the program's default dtype."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)
