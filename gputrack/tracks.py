"""What a step returns."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gputrack.base.errors import InputError, needs
from gputrack.base.tables import Rows, as_html, as_text
from gputrack.state.streams import ClassNames, Depth

if TYPE_CHECKING:
    import pandas
    import supervision
    from torchvision.tv_tensors import BoundingBoxes

__all__ = ["Status", "Tracks", "to_pandas"]

_SHOWN = 20


class Status(IntEnum):
    """A target's place in its lifecycle.

    Attributes:
        TENTATIVE: Just started by a detection, and not yet confirmed.
        TRACKING: In view.
        OCCLUDED: Out of view, or missed by the detector. The box is a prediction.
        LOST: So for over `lost_after` seconds. It keeps its id if it is found again.
    """

    TENTATIVE = 0
    TRACKING = 1
    OCCLUDED = 2
    LOST = 3


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """One row for each live target, in order of id. The tensors are the caller's to keep.

    Attributes:
        ids: int64 [T], from 1, unique across streams and never reused.
        boxes: float32 [T, 4]: x1, y1, x2, y2 in pixels.
        scores: float32 [T] in 0..1: how sure the tracker is that the box is on its target.
        status: int64 [T]: a `Status`.
        visible: bool [T]: the rows to draw or count.
        streams: int64 [T].
        labels: int64 [T]: -1 for none, and below that a text label's code.
        velocities: float32 [T, 2] of the centre, in pixels a second.
        covariances: float32 [T, 2, 2] of the centre, in pixels squared.
    """

    ids: Tensor
    boxes: Tensor
    scores: Tensor
    status: Tensor
    visible: Tensor
    streams: Tensor
    labels: Tensor
    velocities: Tensor
    covariances: Tensor
    _names: tuple[str, ...] = ()
    _class_names: ClassNames | None = None
    _windows: dict[int, Depth] | None = None  # for pictures; under -1, that of any other stream

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Tracks":
        """Keep some rows: a mask, indices, a slice, or one index."""
        index = torch.arange(len(self), device=self.ids.device)[rows].reshape(-1)
        kept: dict[str, Any] = {k: v.index_select(0, index) for k, v in self._tensors().items()}
        return replace(self, **kept)

    def numpy(self) -> SimpleNamespace:
        """Bring the tracks to the host.

        Returns:
            The same fields, as NumPy arrays.
        """
        return SimpleNamespace(**{k: v.cpu().numpy() for k, v in self._tensors().items()})

    def label_text(self) -> list[str]:
        """Spell the labels out.

        Returns:
            T strings: a label as it was given, its class's name or number, or "" for none.
        """
        names, classes = ("", *self._names), self._class_names or {}
        return [
            classes.get(stream, {}).get(label, str(label)) if label >= 0 else names[-1 - label]
            for stream, label in torch.stack([self.streams, self.labels], 1).tolist()
        ]

    def to_bounding_boxes(self, canvas_size: tuple[int, int]) -> "BoundingBoxes":
        """Copy the boxes for torchvision's transforms.

        Args:
            canvas_size: The frame's height and width.

        Returns:
            Boxes [T, 4] in the format XYXY.
        """
        from torchvision.tv_tensors import BoundingBoxes

        if not hasattr(canvas_size, "__len__") or len(canvas_size) != 2:
            raise InputError(f"canvas_size={canvas_size!r:.80} is no size; give (height, width)")
        height, width = canvas_size
        return BoundingBoxes(self.boxes.clone(), format="XYXY", canvas_size=(height, width))

    def to_supervision(self, *, visible_only: bool = False) -> "supervision.Detections":
        """Return these rows for supervision's annotators, with `label_text` as the class names.

        Args:
            visible_only: Whether to leave out the lost, occluded and tentative targets.

        Returns:
            Detections whose class ids start at 0: no label gives 0, and text labels count from 1.
        """
        with needs("to_supervision", "supervision"):
            import supervision

        tracks = self[self.visible] if visible_only else self
        rows = tracks.numpy()
        return supervision.Detections(
            xyxy=rows.boxes.copy(),
            confidence=rows.scores.copy(),
            class_id=np.where(rows.labels < 0, -1 - rows.labels, rows.labels),
            tracker_id=rows.ids.copy(),
            data={"class_name": np.array(tracks.label_text(), str)},
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Copy these rows to a table.

        Returns:
            T rows of id, stream, label, status, visible, score, x1, y1, x2, y2, vx and vy.
        """
        return to_pandas([self]).drop(columns="frame")

    def __repr__(self) -> str:
        return self._title() + (f"\n{self._text()}" if len(self) else "")

    def _repr_html_(self) -> str:
        return self._html(self._title())

    def _title(self) -> str:
        return f"Tracks({len(self)} targets, {int(self.visible.sum())} visible)"

    def _text(self) -> str:
        return as_text(self._cells())

    def _html(self, title: str) -> str:
        return as_html(title, self._cells())

    def _cells(self) -> Rows:
        columns = self[:_SHOWN]._columns()
        forms = {"id": "", "stream": "", "label": "", "status": "", "score": ".2f"}
        forms |= dict.fromkeys(("x1", "y1", "x2", "y2"), ".1f")
        cells = [[format(value, form) for value in columns[name]] for name, form in forms.items()]
        more = [["..."] * len(forms)] * (len(self) > _SHOWN)
        return [list(forms), *zip(*cells, strict=True), *more]

    def _columns(self) -> dict[str, np.ndarray]:
        rows = self.numpy()
        return {
            "id": rows.ids,
            "stream": rows.streams,
            "label": np.array(self.label_text(), object),
            "status": np.array([status.name for status in Status], object)[rows.status],
            "visible": rows.visible,
            "score": rows.scores,
            **dict(zip(("x1", "y1", "x2", "y2"), rows.boxes.T, strict=True)),
            **dict(zip(("vx", "vy"), rows.velocities.T, strict=True)),
        }

    def _tensors(self) -> dict[str, Tensor]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}


def to_pandas(run: Iterable[Tracks]) -> "pandas.DataFrame":
    """Make one table of a whole run.

    Args:
        run: The tracks of each frame.

    Returns:
        A row for each target in each frame: `frame`, from 0, and the columns of `Tracks.to_pandas`.
    """
    with needs("a table of tracks", "pandas", "notebook"):
        import pandas

    steps = [
        {"frame": np.full(len(tracks), index), **tracks._columns()}
        for index, tracks in enumerate(run)
    ] or [{"frame": np.zeros(0, int), **no_tracks(torch.device("cpu"))._columns()}]
    return pandas.DataFrame({name: np.concatenate([s[name] for s in steps]) for name in steps[0]})


def no_tracks(device: torch.device) -> Tracks:
    """Return the answer of a tracker that has no targets."""
    real = torch.zeros(0, dtype=torch.float32, device=device)
    return Tracks(
        **{name: real.long() for name in ("ids", "status", "streams", "labels")},  # type: ignore[arg-type]
        boxes=real.view(0, 4),
        scores=real,
        visible=real.bool(),
        velocities=real.view(0, 2),
        covariances=real.view(0, 2, 2),
    )
