"""What a step returns."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor


class Status(IntEnum):
    """Where a target stands."""

    TENTATIVE = 0
    TRACKING = 1
    OCCLUDED = 2
    LOST = 3


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row for each live target, in order of id. The tensors are the caller's to keep."""

    ids: Tensor  # int64 [T]
    boxes: Tensor  # float32 [T, 4]: x1, y1, x2, y2 in pixels
    scores: Tensor  # float32 [T] in 0..1
    status: Tensor  # int64 [T]: a Status
    visible: Tensor  # bool [T]: the rows to draw or count
    streams: Tensor  # int64 [T]
    labels: Tensor  # int64 [T]: -1 for none, below that a text label's code
    velocities: Tensor  # float32 [T, 2]: of the centre, in pixels a second
    covariances: Tensor  # float32 [T, 2, 2]: of the centre, in pixels squared
    _names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Tracks":
        """Keep some rows: a mask, indices, a slice, or one index."""
        index = torch.arange(len(self), device=self.ids.device)[rows].reshape(-1)
        kept: dict[str, Any] = {name: value[index] for name, value in self._tensors().items()}
        return replace(self, **kept)

    def numpy(self) -> SimpleNamespace:
        """Return the same fields as NumPy arrays."""
        return SimpleNamespace(**{k: v.cpu().numpy() for k, v in self._tensors().items()})

    def label_text(self) -> list[str]:
        """Return each label as text: as it was given, its number's digits, or "" for none."""
        names = ("", *self._names)
        return [str(label) if label >= 0 else names[-1 - label] for label in self.labels.tolist()]

    def _tensors(self) -> dict[str, Tensor]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_names"}
