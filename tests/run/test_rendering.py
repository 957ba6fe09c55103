import os
import threading
from pathlib import Path

import av
import numpy as np
import pytest

from gputrack.cli import main
from gputrack.io import encoding
from gputrack.io.decoding import Converter
from gputrack.io.video import open_video
from gputrack.run import rendering as module
from gputrack.run.rendering import rendering
from gputrack.tracker import Tracker
from tests.core.world import draw, pair, started
from tests.run.videos import make


@pytest.fixture(autouse=True)
def away(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frames(path):
    return np.array([frame for frame, _ in open_video(path)], int)


def test_the_loop_goes_on_while_a_frame_is_drawn(monkeypatch):
    passed, tracks = threading.Event(), started(steps=0).tracks

    def paint(image, _):
        assert passed.wait(60)
        return image

    monkeypatch.setattr(module, "Painter", lambda: paint)
    with rendering("o.mp4", 30) as write:
        write(draw(pair(0)), tracks)
        passed.set()
        for step in range(1, 6):
            write(draw(pair(9 * step)), tracks)
    assert abs(frames("o.mp4") - [draw(pair(9 * step)) for step in range(6)]).mean() < 3


@pytest.mark.parametrize("count", [1, 9])
def test_a_failure_in_the_thread_is_raised_and_leaves_no_file(count, monkeypatch):
    monkeypatch.setattr(module, "Painter", lambda: lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError), rendering("o.mp4", 30) as write:
        for _ in range(count):
            write(draw([]), Tracker().tracks)
    assert not os.listdir()


def test_boxes_are_scaled_with_the_picture():
    with rendering("o.mp4", 30, width=384) as write:
        write(draw([]), started(steps=0).tracks)
    (image,) = frames("o.mp4")
    assert image.shape == (256, 384, 3)
    y, x = np.nonzero(abs(image - draw([]).repeat(2, 0).repeat(2, 1)).max(2) > 50)
    np.testing.assert_allclose([x.min(), x.max(), y.max()], [2 * 20, 2 * 170, 2 * 108], atol=2)


def test_the_commands_take_a_width(capsys):
    make("a.mp4", 3)
    track = ["track", "a.mp4", "--boxes", "a.boxes.txt", "--render-width", "64"]
    assert main(track) == 2 and "add --render" in capsys.readouterr().err
    assert main([*track, "--render", "o.mp4"]) == 0
    assert frames("o.mp4").shape == (3, 48, 64, 3)
    for width in (64, 32):
        assert main(["batch", "a.mp4", "--out", "o", "--render", f"--render-width={width}"]) == 0
        assert frames("o/a.tracks.mp4").shape[2] == width


@pytest.mark.parametrize(
    ("hardware", "mode"), [(["absent"], "crf"), (["absent", "libx264"], "abr")]
)
def test_the_first_encoder_that_works_is_used(hardware, mode, monkeypatch):
    """x264 stands in for the hardware, and writes its settings into the file."""
    monkeypatch.setattr(encoding, "HARDWARE", hardware)
    monkeypatch.setattr("torch.get_num_threads", lambda: 1)
    with encoding.write_video("o.mp4", 30, quick=True) as write:
        write(draw(pair(0)))
    settings = Path("o.mp4").read_bytes()
    assert f" rc={mode} ".encode() in settings and (mode == "abr" or b" threads=1 " in settings)
    with av.open("o.mp4") as video:
        assert video.streams.video[0].codec_context.format.name == "yuv420p"
    assert abs(frames("o.mp4") - draw(pair(0))).mean() < 10


def test_a_batch_decodes_each_video_while_it_tracks(monkeypatch):
    decoded, convert, update = threading.Semaphore(0), Converter.__call__, Tracker.update
    monkeypatch.setattr(Converter, "__call__", lambda *a: (convert(*a), decoded.release())[0])

    def first_update(*arguments):
        # Two frames have been asked for, and both videos decode all three of theirs meanwhile.
        monkeypatch.setattr(Tracker, "update", update)
        assert all(decoded.acquire(timeout=60) for _ in range(6))
        return update(*arguments)

    monkeypatch.setattr(Tracker, "update", first_update)
    for name in ("a.mp4", "b.mp4"):
        make(name, 3)
    assert main(["batch", "a.mp4", "b.mp4", "--out", "o"]) == 0
    assert Tracker.update is update
