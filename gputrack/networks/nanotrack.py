"""NanoTrack v3, a design of Honglin Chu's, with its batch norms folded into the convolutions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from gputrack.networks.base import SiameseNetwork
from gputrack.ops.layers import Conv, CrossCorrelation, SqueezeExcite, Stack

_CHANNELS = 96
# MobileNetV3-small's inverted residuals (Howard et al. 2019, table 2), as far as they are used:
# expanded channels, outputs, kernel, stride, the gate's hidden units, activation.
_BLOCKS = (
    (72, 24, 3, 2, 0, "relu"),
    (88, 24, 3, 1, 0, "relu"),
    (96, 40, 5, 2, 24, "hardswish"),
    (240, 40, 5, 1, 64, "hardswish"),
    (240, 40, 5, 1, 64, "hardswish"),
    (120, 48, 5, 1, 32, "hardswish"),
    (144, 48, 5, 1, 40, "hardswish"),
    (288, _CHANNELS, 5, 1, 72, "hardswish"),
)


def _backbone() -> Stack:
    layers: list[nn.Module] = [
        Conv(3, 16, "hardswish", kernel=3, stride=2),
        Conv(16, 16, "relu", kernel=3, stride=2, depthwise=True),
        SqueezeExcite(16, 8, "none", hard=True),
        Conv(16, 16),
    ]
    inputs = 16
    for wide, outputs, kernel, stride, hidden, activation in _BLOCKS:
        inner = "none" if hidden else activation
        block: list[nn.Module] = [
            Conv(inputs, wide, activation),
            Conv(wide, wide, inner, kernel=kernel, stride=stride, depthwise=True),
        ]
        if hidden:
            block.append(SqueezeExcite(wide, hidden, activation, hard=True))
        same = stride == 1 and inputs == outputs
        layers += [*block, Conv(wide, outputs, residual=same * (len(block) + 1))]
        inputs = outputs
    return Stack(layers)


class _Branch(nn.Module):
    """Two correlations of a template with a window, and a tower of separable convolutions."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        c = _CHANNELS
        self.whole, self.middle = Stack([Conv(c, c)]), Stack([Conv(c, c)])
        self.pixelwise = Stack(
            [
                Conv(c, c),
                CrossCorrelation(c, 8, depthwise=False),
                SqueezeExcite(64, 64, "none", hard=False),
                Conv(64, 64, "relu6", kernel=2, depthwise=True),
                Conv(64, 64),
            ]
        )
        self.depthwise = Stack([Conv(c, c), CrossCorrelation(c, 4, depthwise=True)])
        self.tower = Stack([Conv(64 + c, c)])
        for _ in range(6):
            self.tower.extend([Conv(c, c, "relu6", kernel=3, depthwise=True), Conv(c, c)])
        self.tower.append(Conv(c, outputs))

    def forward(self, templates: Tensor, windows: Tensor) -> Tensor:
        fine = self.pixelwise(windows, self.whole(templates))
        coarse = self.depthwise(windows, self.middle(templates[..., 2:6, 2:6]))
        return self.tower(torch.cat([fine, coarse], 1))


class NanoTrack(SiameseNetwork):
    """A MobileNetV3 backbone, and an anchor-free head with a class branch and a box branch."""

    # It was trained on 255, but is as exact on this window, at 56% of the cost.
    search_size = 191
    # Unstretched, a standing person is two cells wide, and shares them with the neighbours.
    stretch = 0.5

    def __init__(self) -> None:
        super().__init__()
        self.backbone, self.classes, self.edges = _backbone(), _Branch(2), _Branch(4)
        self.requires_grad_(False)

    def template(self, crops: Tensor, sizes: Tensor) -> Tensor:
        return self.backbone(crops)

    def search(self, templates: Tensor, crops: Tensor) -> tuple[Tensor, Tensor]:
        windows = self.backbone(crops)
        background, target = self.classes(templates, windows).unbind(1)
        return target - background, self.edges(templates, windows).float().exp()

    def published_order(self) -> list[Tensor]:
        """Return all weights and biases as the backbone's graph and then the head's uses them."""
        classes, edges = self.classes, self.edges
        parts: list[nn.Module] = [self.backbone, edges.whole, edges.pixelwise]
        parts += [classes.whole, classes.pixelwise, edges.middle, edges.depthwise]
        parts += [classes.middle, classes.depthwise, edges.tower[0], classes.tower[0]]
        parts += [*list(classes.tower)[1:], *list(edges.tower)[1:]]
        return [tensor for part in parts for tensor in part.parameters()]

    @classmethod
    def from_published(cls, tensors: Sequence[Tensor]) -> "NanoTrack":
        """Build the network from tensors in `published_order`; raise ValueError if they misfit."""
        # Random initial weights would draw on the caller's generator.
        with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
            network = cls().float()
        own = network.published_order()
        if [t.squeeze().shape for t in tensors] != [t.squeeze().shape for t in own]:
            raise ValueError("their layers are not those of NanoTrack v3")
        for mine, theirs in zip(own, tensors, strict=True):
            mine.copy_(theirs.view_as(mine))
        # The published network takes BGR in 0..255.
        own[0].copy_(own[0].flip(1) * 255)
        return network
