import pytest

import gputrack
from gputrack import scenes


@pytest.mark.parametrize("on_disk", [False, True])
def test_every_frame_is_answered(on_disk, tmp_path):
    scene = scenes.crowd(targets=3, frames=10, size=(161, 121))
    scene.write(tmp_path / "a.mp4")
    run = list(gputrack.track(tmp_path / "a.mp4" if on_disk else scene, scene.boxes[0]))
    assert len(run) == 10
    assert scenes.overlap(run[0].boxes, scene.boxes[0]).min() > 0.99
    assert scenes.overlap(run[-1].boxes, scene.boxes[-1]).mean() > 0.5
