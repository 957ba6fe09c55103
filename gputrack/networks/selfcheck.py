"""Run a network on a backend and a device, and compare it with the definitions on the CPU."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from gputrack.networks.base import SiameseNetwork
from gputrack.networks.runner import Runner
from gputrack.ops.dispatch import using
from gputrack.ops.frames import Frames, Picture

_SIDE = 160


def check_network(
    network: SiameseNetwork, backend: str, device: torch.device
) -> dict[str, float | str]:
    """Return each precision's error in the likeliest box, as a share of the picture's side.

    Where the network raised, the exception's text stands in place of the error.
    """
    report: dict[str, float | str] = {}
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        with using("torch"):
            expected = _find(network, torch.device("cpu"), torch.float32)
        for precision in ("float32", "float16")[: 1 + (device.type == "cuda")]:
            name = f"network, {precision}"
            try:
                with using(backend):
                    found = _find(network, device, getattr(torch, precision))
                report[name] = float((found - expected).abs().max()) / _SIDE
            except Exception as error:  # A compiler or a driver may raise anything.
                report[name] = f"{type(error).__name__}: {error}"
    return report


def _find(network: SiameseNetwork, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return [4]: the cells' boxes averaged by their odds, for a square on a grey picture."""
    generator = torch.Generator().manual_seed(0)
    pattern = torch.rand(1, 3, 4, 4, generator=generator, dtype=torch.float32, device="cpu")
    pixels = torch.full((3, _SIDE, _SIDE), 128, dtype=torch.uint8, device="cpu")
    pixels[:, 64:96, 64:96] = (interpolate(pattern, 32)[0] * 255).byte()
    frames = Frames([Picture(pixels.to(device))], torch.zeros(1, dtype=torch.int64, device=device))
    box, color = pattern.new_tensor([[64, 64, 96, 96]]).to(device), pattern[..., 0, 0].to(device)
    runner = Runner(network, device, dtype)
    framing = runner.framing(box, color)
    template = runner.template(frames, box, framing)
    logits, boxes = runner.search(template, frames, box + 5, framing, None)
    return (logits[0].softmax(0)[:, None] * boxes[0]).sum(0).cpu()
