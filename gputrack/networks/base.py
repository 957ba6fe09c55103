"""What `cues.Siamese` asks of a network."""

from torch import Tensor, nn


class SiameseNetwork(nn.Module):
    """Finds a template in a search window. A subclass defines `template` and `search`.

    Both get RGB crops in 0..1, in the dtype and on the device of the module, with the frame's
    mean colour outside the frame. No row of a batch may depend on another.

    Attributes:
        template_size: the side of a template's crop, in pixels.
        search_size: the side of a search window's crop, which has the template's scale.
        stride: the crop's pixels between two cells of the answer, whose middle is the crop's.
        context: a box's width and height each grow by this share of their sum, and the template
            is the square of that area (Bertinetto et al. 2016, equation 7).
        stretch: both crops are stretched so that a target's first box loses this share of its
            log aspect ratio. At 0 their pixels are square, and at 1 that box is.
    """

    template_size: int = 127
    search_size: int = 255
    stride: float = 16
    context: float = 0.5
    stretch: float = 0.0

    def template(self, crops: Tensor, sizes: Tensor) -> Tensor:
        """Describe new targets.

        Args:
            crops: [B, 3, template_size, template_size], each with its target in the middle.
            sizes: [B, 2], the targets' widths and heights in the crops' pixels.

        Returns:
            [B, ...] of any fixed shape. The tracker stores it, and hands it to `search`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define template(crops, sizes)")

    def search(self, templates: Tensor, crops: Tensor) -> tuple[Tensor, Tensor]:
        """Look for each template in its own window.

        Args:
            templates: [B, ...] rows of what `template` returned.
            crops: [B, 3, search_size, search_size].

        Returns:
            The log-odds [B, n, n] that each cell lies on the target, and the distances
            [B, 4, n, n] from the cell to the target's left, top, right and bottom edge, in the
            crop's pixels.
        """
        raise NotImplementedError(f"{type(self).__name__} must define search(templates, crops)")
