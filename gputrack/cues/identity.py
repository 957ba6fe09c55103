"""An appearance model that drift cannot teach, beside one of the target's recent views."""

from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from gputrack.base.parts import number
from gputrack.cues.base import Cue
from gputrack.cues.learning import unless_idle
from gputrack.ops.boxes import sizes
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.galleries import compare_gallery, descriptors, learn_gallery
from gputrack.ops.histogram import Sampling
from gputrack.ops.tensors import constant

_SAMPLING = Sampling("rgb", (8, 8, 8), "epanechnikov", "ellipse", 14)
# Three bands, as shares of the box. Its sides are mostly background.
_BANDS = ((0.15, 0.0, 0.85, 0.4), (0.15, 0.25, 0.85, 0.7), (0.15, 0.55, 0.85, 1.0))
# The similarity of a target's second view to its first, as a rule, and how fast its own is learnt.
_FIRST_USUAL, _USUAL_RATE = 0.92, 0.02
# A view that is this much less similar than usual is not learnt at all.
_STRANGE = 0.15
# How fast the recent views replace each other, and how fast the usual similarity to them is learnt.
_RECENT_RATE, _RECENT_USUAL_RATE = 0.04, 0.1
# That similarity starts low, as one view says little of how much a target varies.
_FIRST_RECENT_USUAL = 0.8


class IdentityModel(TypedDict):
    """Appearance descriptors, as `describe` makes them."""

    first: Tensor  # [T, B]
    gallery: Tensor  # [T, B]: half the first, and half the verified later ones
    usual: Tensor  # [T]: the usual similarity to the gallery
    recent: Tensor  # [T, B]: a moving average of all learnt views, verified or not
    recent_usual: Tensor  # [T]: the usual similarity to that


@dataclass(frozen=True, kw_only=True)
class Identity(Cue[IdentityModel]):
    """Colour histograms of three bands of the box, from the first view and verified later ones.

    The first view always keeps half of the weight, and a later one is learnt only as far as it
    resembles the gallery. `Hypotheses` asks the gallery for the score. It recognises a target by
    the gallery or by a moving average of the recent views, which follows changes of light and pose.

    Args:
        sharpness: Its weight among the cues. At 0 it does not rate candidates.
        rate: How fast the gallery's later views replace each other.
    """

    sharpness: float = number(20.0)
    rate: float = number(0.01, 0, 1)

    def start(self, frames: Frames, boxes: Tensor) -> IdentityModel:
        first = describe(frames, boxes)
        total = first.sum(1)
        return IdentityModel(
            first=first,
            gallery=first,
            usual=total * _FIRST_USUAL,
            recent=first,
            recent_usual=total * _FIRST_RECENT_USUAL,
        )

    def score(self, model: IdentityModel, frames: Frames, boxes: Tensor) -> Tensor:
        if not self.sharpness:
            return torch.zeros_like(boxes[..., 0])
        alike = (describe(frames, boxes) * model["gallery"][:, None]).sqrt_().sum(2)
        return (alike - 1) * self.sharpness

    def similarity(
        self, model: IdentityModel, frames: Frames, boxes: Tensor, wanted: Tensor | None = None
    ) -> Tensor:
        """Compare one box of each target with its gallery, and with its recent views.

        Args:
            model: The model.
            frames: The step's pictures.
            boxes: [T, 4].
            wanted: [T]: if given, a target whose entry is 0 is left out, and gets 0.

        Returns:
            Bhattacharyya coefficients [T, 2], in that order.
        """
        bands, active = _views(boxes, wanted)
        galleries = model["gallery"], model["recent"]
        return compare_gallery(frames, bands, *galleries, active, sampling=_SAMPLING)

    @unless_idle
    def adapt(
        self, model: IdentityModel, frames: Frames, boxes: Tensor, amount: Tensor
    ) -> IdentityModel:
        bands, learners = _views(boxes, amount)
        given = frames, bands, model["gallery"], model["recent"]
        similarities = compare_gallery(*given, learners, sampling=_SAMPLING)
        rates, usual, recent_usual = self._verify(similarities, model, amount)
        gallery, recent = learn_gallery(*given, model["first"], rates, sampling=_SAMPLING)
        return model | {
            "gallery": gallery,
            "usual": usual,
            "recent": recent,
            "recent_usual": recent_usual,
        }

    @fused
    def _verify(
        self, similarities: Tensor, model: IdentityModel, amount: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rates [T, 2] for views of these `similarities`, and the new usual ones."""
        gallery, recent = similarities.unbind(1)
        verified = amount * ((gallery - model["usual"]) / _STRANGE + 1).clamp(0, 1)
        return (
            torch.stack([verified * self.rate, amount * _RECENT_RATE], 1).clamp(max=1),
            model["usual"].lerp(gallery, (verified * _USUAL_RATE).clamp(max=1)),
            model["recent_usual"].lerp(recent, (amount * _RECENT_USUAL_RATE).clamp(max=1)),
        )


def describe(frames: Frames, boxes: Tensor) -> Tensor:
    """Boxes [T, ..., 4] -> descriptors [T, ..., 3 x bins]: the bands' histograms, summing to 1."""
    return descriptors(frames, _bands(boxes), _SAMPLING)


def _bands(boxes: Tensor) -> Tensor:
    """Boxes [T, ..., 4] -> [T, ..., 3, 4]."""
    low, size = boxes[..., None, :2].tile(2), sizes(boxes)[..., None, :].tile(2)
    return low + size * constant(_BANDS, boxes.device)


@fused
def _views(boxes: Tensor, amount: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the bands of boxes [T, 4], and bool [T]: whose `amount` is not 0, or else everyone."""
    everyone = torch.ones_like(boxes[:, 0], dtype=torch.bool)
    return _bands(boxes), everyone if amount is None else amount > 0
