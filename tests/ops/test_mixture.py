import numpy as np
import pytest
import torch

from gputrack.cues import SpatialMixture
from gputrack.ops import mixture as smog
from gputrack.ops.clustering import fit_mixture
from gputrack.ops.dispatch import using
from tests.ops.support import close, frames_of, grid_pixels, random_boxes, tensor, texture

BOX = [40, 25, 80, 65]


def literal_modes(image, box, mixture, side):
    """(5-7): each mode's share of the points, means and variances."""
    members = [[] for _ in mixture]
    for u, v, color in grid_pixels(image, box, side):
        total = sum(color) + 3
        feature = np.array([(color[0] + 1) / total, (color[1] + 1) / total, total / 768])
        distances = np.sqrt(((feature - mixture[:, 3:6]) ** 2 / mixture[:, 8:]).sum(1))
        if distances.min() <= 2.5:
            members[distances.argmin()].append([(u + 1) / 2, (v + 1) / 2, *feature])
    return np.array(
        [[len(m) / side**2, *np.mean(m, 0), *np.var(m, 0)] if m else [0] * 11 for m in members]
    )


def literal_similarity(seen, mixture, salience, labelled):
    """(8). With `labelled` and a salience of 1, both sets of weights sum to 1, as in the paper."""
    if not seen[:, 0].any():
        return 0
    wanted = mixture[:, 0] / mixture[:, 0].sum()
    shares = seen[:, 0] / (seen if labelled else mixture)[:, 0].sum()
    total = 0
    for k, (candidate, target) in enumerate(zip(seen, mixture, strict=True)):
        offset = candidate[1:3] - target[1:3]
        precision = np.diag(1 / np.maximum(candidate[6:8], 1e-3) + 1 / target[6:8])
        total += salience[k] * np.exp(-offset @ precision @ offset / 2) * min(shares[k], wanted[k])
    return total / (salience @ wanted)


def started(image, device, modes=5):
    frames = frames_of([image], [0], device)
    return frames, SpatialMixture(modes=modes).start(frames, tensor([BOX], device))


def test_moments_against_the_literal_equations(device, backend):
    image, boxes = texture(0), random_boxes(1, 6, 1)[:, 0]
    boxes[0] = [130, 0, 150, 20]
    mixture = started(image, device)[1]["mixture"]
    frames = frames_of([image], [0] * 6, device)
    found = smog.mode_moments(frames, tensor(boxes, device), mixture.repeat(6, 1, 1), side=13)
    close(found, [literal_modes(image, b, mixture[0].cpu().numpy(), 13) for b in boxes])


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("cells", [0, 50])
def test_similarity_against_the_literal_equations(device, backend, labelled, cells):
    """With cells, boxes that the window cannot serve must still be right."""
    image, boxes = texture(2), np.concatenate([random_boxes(3, 1, 12), [[BOX]]], 1)
    boxes[0, 0] = [-50, 0, -20, 20]
    frames, model = started(image, device)
    found = smog.mixture_similarity(
        frames,
        tensor(boxes, device),
        tensor([[100, 70, 107, 77]], device),
        model["mixture"],
        model["salience"],
        side=11,
        cells=cells,
        labelled=labelled,
    )
    mixture, salience = (model[name][0].cpu().numpy() for name in ("mixture", "salience"))
    seen = [literal_modes(image, box, mixture, 11) for box in boxes[0]]
    close(found[0], [literal_similarity(s, mixture, salience, labelled) for s in seen], 1e-4)
    assert found[0, 0] == 0 and found[0, -1] > 0.8


@pytest.mark.parametrize(("cells", "modes"), [(64, 4), (256, 1), (256, 7)])
def test_four_look_ups_equal_the_direct_sums(device, backend, cells, modes):
    """Cells are pixels here, so both forms see the same points, up to the window's far corner."""
    frames, model = started(texture(4, 256, 256), device, modes)
    corners = [(0, 0), (17, 30), (cells - 12, cells - 12), (cells - 13, 3)]
    boxes = tensor([[[x, y, x + 12, y + 12] for x, y in corners]], device)
    window = tensor([[0, 0, cells, cells]], device)

    def similarity(boxes, cells):
        parts = model["mixture"], model["salience"]
        return smog.mixture_similarity(
            frames, boxes, window, *parts, side=12, cells=cells, labelled=False
        )

    # Only the integral form rounds a box to cells, so shrinking shows that it is in use.
    close(
        similarity(boxes + tensor([0.45, 0.45, -0.45, -0.45], device), cells),
        similarity(boxes, 0).cpu(),
    )
    assert similarity(boxes, 0).max() > 0.1


def test_integral_sums_are_exact_in_the_largest_window(device):
    members = torch.rand(1, 2, 256, 256, generator=torch.Generator().manual_seed(0)) < 0.9
    cells = [[0, 0, 256, 256], [253, 253, 256, 256], [100, 240, 116, 256]]
    integral = smog.integral_image(members.to(device))
    found = smog.integral_sums(integral, torch.tensor([cells], device=device))
    for n, (x1, y1, x2, y2) in enumerate(cells):
        for k in range(2):
            y, x = np.nonzero(members[0, k, y1:y2, x1:x2].numpy())
            assert found[0, k, n].tolist() == [len(x), x.sum(), y.sum(), x @ x, y @ y]


def test_the_twin_agrees_on_a_cloud_in_and_around_the_window():
    frames, model = started(texture(5), torch.device("cpu"), 6)
    jitter = np.random.default_rng(0).normal(0, [9, 9, 2, 2], (1, 301, 4))
    boxes = tensor(
        BOX + jitter[..., [0, 1, 0, 1]] + jitter[..., [2, 3, 2, 3]] * [0, 0, 1, 1], "cpu"
    )
    arguments = frames, boxes, tensor([[25.3, 10.1, 95.2, 92.7]], "cpu"), *model.values()
    expected = smog.mixture_similarity(*arguments, side=12, cells=61, labelled=False)
    with using("numba"):
        close(
            smog.mixture_similarity(*arguments, side=12, cells=61, labelled=False), expected, 1e-3
        )


def test_k_means_and_em_recover_a_known_mixture(device):
    rng = np.random.default_rng(0)
    means = np.array(
        [[0.3, 0.2, 0.2, 0.3, 0.2], [0.7, 0.5, 0.5, 0.3, 0.5], [0.5, 0.8, 0.3, 0.5, 0.8]]
    )
    deviations, numbers = [0.02, 0.06, 0.04], [1000, 600, 400]
    parts = [rng.normal(m, d, (n, 5)) for m, d, n in zip(means, deviations, numbers, strict=True)]
    points = np.concatenate([*parts, rng.uniform(size=(500, 5))])
    valid = torch.arange(2500, device=device)[None] < 2000
    found = fit_mixture(tensor([points], device), valid, modes=3, rounds=6, floor=(1e-6,) * 5)[0]
    close(found[:, 0], np.divide(numbers, 2500), 0.005)
    close(found[:, 1:6], means, 0.01)
    close(found[:, 6:].sqrt(), np.tile(deviations, (5, 1)).T, 0.005)
