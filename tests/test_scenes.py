import numpy as np
import pytest

from gputrack import scenes


def test_a_sprite_is_painted_where_its_box_says():
    red = np.full((2, 2, 3), (255, 0, 0), np.uint8)
    scene = scenes.Scene([[[10, 20, 30, 50]]], looks=[red], occluders=[[20, 0, 40, 99]])
    y, x = np.nonzero((scene[0] == (255, 0, 0)).all(2))
    assert (x.min(), y.min(), x.max(), y.max()) == (10, 20, 19, 49)
    assert scene.visible[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "name", ["crowd", "occlusion", "twins", "zoom", "jerk", "comeback", "bounce"]
)
def test_scenes_repeat_and_start_in_full_view(name):
    a, b = (getattr(scenes, name)(frames=9) for _ in range(2))
    assert np.array_equal(a[5], b[5])
    assert a.visible[0].min() > 0.99
    if name in ("occlusion", "comeback"):
        assert a.visible.min() == 0


def test_overlap():
    assert scenes.overlap([0, 0, 2, 2], [[1, 0, 3, 2], [5, 5, 6, 6]]).tolist() == [1 / 3, 0]
