"""Fill Numba's cache by running every method, so that test workers need not each compile."""

import gputrack
from gputrack import methods, scenes

scene = scenes.crowd(targets=2, frames=3, size=(160, 120))
for method in methods.NAMES:
    tracker = gputrack.Tracker(method, device="cpu")
    tracker.add(scene[0], scene.boxes[0])
    tracker.update(scene[1])
    tracker.update(scene[2], scene.boxes[2])
