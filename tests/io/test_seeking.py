"""Random access gives each frame the number and the time that reading in order gives it."""

import warnings

import numpy as np
import pytest
from PIL import Image

from gputrack import InputError
from gputrack.io import seeking
from gputrack.io.seeking import open_seekable
from gputrack.io.video import open_video
from tests.io.clips import write

GROUND = np.random.default_rng(0).integers(0, 255, (6, 30, 3), np.uint8).repeat(8, 0).repeat(8, 1)
FRAMES = [np.ascontiguousarray(GROUND[:, 2 * k : 2 * k + 64]) for k in range(50)]


def x264(parameters="keyint=12:bframes=2:b-adapt=0"):
    options = {"x264-params": parameters}
    return {"setup": lambda stream: stream.codec_context.options.update(options)}


def assert_as_in_order(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected, video = list(open_video(path)), open_seekable(path)
    assert (len(video), video.size) == (len(expected), (64, 48))
    for index in [*np.random.default_rng(1).permutation(len(video)).tolist(), *range(len(video))]:
        assert np.array_equal(video[index], expected[index][0]), index
        assert video.time(index) == pytest.approx(expected[index][1])


OPEN = x264("keyint=12:bframes=2:b-adapt=0:open-gop=1")
FILES = {
    "closed.mp4": x264(),
    "open.mp4": OPEN,
    "open.mkv": OPEN,
    "open.avi": OPEN,
    "open.ts": OPEN,
    "bare.h264": x264(),
    "uneven.mp4": x264() | {"times": np.cumsum([10, 70, 200, 40, 40] * 10).tolist()},
    "intra.avi": {"codec": "mjpeg", "pixels": "yuvj420p"},
    "old.mpg": {"codec": "mpeg2video"},
}


@pytest.mark.parametrize("name", FILES)
def test_any_order_gives_the_same_frames(name, tmp_path):
    assert_as_in_order(write(tmp_path / name, FRAMES, **FILES[name]))


def test_clips_that_were_joined(tmp_path):
    parts = [write(tmp_path / f"{k}.ts", FRAMES[k : k + 25], **x264()) for k in (0, 25)]
    (tmp_path / "joined.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert_as_in_order(tmp_path / "joined.ts")


def test_a_cut_file_gives_its_first_frames_and_says_so(tmp_path):
    path = write(tmp_path / "cut.mp4", FRAMES, movflags="faststart", **x264("keyint=5:bframes=0"))
    whole = [image for image, _ in open_video(path)]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.warns(UserWarning, match="ends after"):
        video = open_seekable(path)
    assert 20 < len(video) < 40 and np.array_equal(video[len(video) - 1], whole[len(video) - 1])


def test_damage_keeps_the_numbers(tmp_path):
    path = write(tmp_path / "damaged.mkv", FRAMES, "mjpeg", "yuvj420p")
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 3000] = bytes(3000)
    path.write_bytes(data)
    assert_as_in_order(path)


def test_a_far_frame_needs_only_its_own_group_decoded(tmp_path, monkeypatch):
    path, sent = write(tmp_path / "long.mp4", FRAMES * 10, **x264()), []
    send = seeking.Decoder.send
    monkeypatch.setattr(seeking.Decoder, "send", lambda *given: sent.append(1) or send(*given))
    video = open_seekable(path)
    assert abs(video[473].astype(int) - FRAMES[23]).mean() < 20
    assert len(video) == 500 and len(sent) < 50


def test_a_folder_with_a_damaged_image(tmp_path):
    for k, frame in enumerate(FRAMES[:4]):
        Image.fromarray(frame).save(tmp_path / f"{k}.png")
    (tmp_path / "2.png").write_bytes(b"no picture")
    video = open_seekable(tmp_path)
    assert [np.array_equal(video[k], FRAMES[j]) for k, j in ((3, 3), (2, 1))] == [True, True]


@pytest.mark.parametrize(
    ("source", "message"),
    [(iter(FRAMES), "iterator"), ([], "no frames"), (0, "no video"), ("file://clip.mp4", "URL")],
)
def test_what_cannot_go_backwards_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        open_seekable(source)
