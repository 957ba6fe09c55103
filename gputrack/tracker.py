"""The front door."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack import limits, methods
from gputrack.errors import InputError, check_choice, check_count, check_number
from gputrack.inputs.boxes import check_boxes, to_labels, to_rows, to_xyxy
from gputrack.inputs.frames import split_streams, to_picture
from gputrack.lifecycle.step import Moment, advance, start
from gputrack.lifecycle.table import Table
from gputrack.ops.backends import choose_backend, choose_device, default_budget
from gputrack.ops.dispatch import using
from gputrack.ops.tensors import upload
from gputrack.recipe import Recipe
from gputrack.tracks import Status, Tracks


class Tracker(torch.nn.Module):
    """Follows any number of targets, in any number of streams, in one batched step.

    `method` is a name from `gputrack.methods.NAMES` or a `Recipe`. Further keywords, such as
    `particles=500`, change the recipe's settings. A call that raises changes nothing.
    """

    def __init__(
        self,
        method: str | Recipe = "color_pf",
        *,
        device: str | torch.device = "auto",
        backend: str = "auto",
        seed: int = 0,
        fps: float = 30,
        channel_order: str = "rgb",
        memory_budget: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        check_count("seed", seed, -(2**63), 2**63 - 1)
        check_number("fps", fps, 1e-3, 1e6)
        check_choice("channel_order", channel_order, ("rgb", "bgr"))
        if memory_budget is not None:
            check_count("memory_budget", memory_budget, 1, 2**63 - 1)
        self.recipe = methods.get(method).with_settings(**settings)
        self.seed, self.fps, self.channel_order = int(seed), float(fps), channel_order
        self.device = choose_device(device)
        self.backend = choose_backend(backend, self.device)
        self.memory_budget = memory_budget or default_budget(self.device)
        self._table = Table()

    def add(self, frame: Any, boxes: Any, stream: int = 0, labels: Any = None) -> Tensor:
        """Start targets in boxes [T, 4] of one stream's frame, and return their ids, int64 [T]."""
        moment, table = self._one_frame(frame, stream), self._table
        corners = to_xyxy(boxes)
        if len(table) + len(corners) > limits.TARGETS:
            raise InputError(f"boxes holds {len(corners)}; a tracker takes {limits.TARGETS} in all")
        _, height, width = moment.pictures[0].pixels.shape
        check_boxes(corners, width, height)
        codes, names = to_labels(labels, len(corners), table.names)
        if not len(corners):
            return torch.zeros(0, dtype=torch.int64, device=self.device)
        with self._running():
            table = start(
                self.recipe,
                replace(table, names=names),
                moment,
                boxes=upload(torch.from_numpy(corners), self.device),
                streams=np.full(len(corners), stream, np.int64),
                labels=upload(torch.from_numpy(codes), self.device),
                seed=self.seed,
            )
            ids = table.columns["ids"][-len(corners) :].clone()
        self._table = table
        return ids

    def update(self, frame: Any, detections: Any = None, timestamp: Any = None) -> Tracks:
        """Follow all targets into the next frame, or the next frame of each stream."""
        given = {s: item for s, item in enumerate(split_streams(frame)) if item is not None}
        bgr = self.channel_order == "bgr"
        pictures = tuple(to_picture(item, self.device, bgr=bgr) for item in given.values())
        moment = Moment(tuple(given), pictures, (1 / self.fps,) * len(given))
        with self._running():
            table = advance(self.recipe, self._table, moment)
            tracks = self._report(table)
        self._table = table
        return tracks

    def remove(self, ids: Any) -> None:
        """End the targets with these ids."""
        kept = np.ones(len(self._table), bool)
        kept[to_rows(ids, self._table.ids)] = False
        self._table = self._table.keep(kept)

    @property
    def tracks(self) -> Tracks:
        """The targets as they stand, without a step."""
        return self._report(self._table)

    def _report(self, table: Table) -> Tracks:
        shapes = {"boxes": (4,), "scores": (), "velocities": (2,), "covariances": (2, 2)}
        whole = ("ids", "status", "streams", "labels")
        if len(table):
            values = {name: table.columns[name].clone() for name in (*shapes, *whole)}
        else:
            empty = torch.zeros(0, dtype=torch.float32, device=self.device)
            values = {name: empty.view(0, *shape) for name, shape in shapes.items()}
            values |= {name: empty.long() for name in whole}
        return Tracks(**values, visible=values["status"] == Status.TRACKING, _names=table.names)

    def _one_frame(self, frame: Any, stream: int) -> Moment:
        check_count("stream", stream, 0, limits.STREAMS - 1)
        picture = to_picture(frame, self.device, bgr=self.channel_order == "bgr")
        return Moment((int(stream),), (picture,))

    @contextmanager
    def _running(self) -> Iterator[None]:
        with (
            torch.no_grad(),
            torch.autocast(self.device.type, enabled=False),
            using(self.backend, self.memory_budget),
        ):
            yield
