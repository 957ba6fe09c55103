import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import av
import numpy as np
import pytest

from gputrack import InputError
from gputrack.base import limits
from gputrack.io.video import TruncatedVideo, open_video
from tests.io.clips import COLORS, card, quarters, write

NOISE = list(np.random.default_rng(0).integers(0, 256, (40, 48, 64, 3), np.uint8))


def images(source):
    return [image for image, _ in open_video(source)]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_a_phone_clip_is_shown_as_a_player_shows_it(degrees, mirrored, tmp_path):
    cos, sin = round(np.cos(np.radians(degrees))), round(np.sin(np.radians(degrees)))
    across = -1 if mirrored else 1
    matrix = np.array([cos * across, -sin, 0, sin * across, cos, 0]) << 16
    path = write(tmp_path / "a.mp4", [card()])
    data = bytearray(path.read_bytes())
    start = data.index(b"tkhd") + 44  # the track header's matrix: ISO 14496-12, 8.3.2
    data[start : start + 24] = matrix.astype(">i4").tobytes()
    path.write_bytes(data)

    (image,) = images(path)
    expected = np.rot90(card(), degrees // 90)[:, ::across]
    assert image.shape == expected.shape
    assert abs(quarters(image) - quarters(expected)).max() < 8


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_a_variable_rate_keeps_its_times(suffix, tmp_path):
    times = [0, 40, 50, 300, 333, 1000]
    video = open_video(write(tmp_path / f"a.{suffix}", [card()] * 6, times=times))
    assert [time * 1000 for _, time in video] == pytest.approx(times, abs=1)


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv420p10le", "yuv444p"])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("space", "red", "blue"), [(6, 0.299, 0.114), (1, 0.2126, 0.0722)])
def test_depth_range_and_matrix_are_honoured(pixels, full, space, red, blue, tmp_path):
    rgb, bits = card() / 255, 10 if "10" in pixels else 8
    y = rgb @ [red, 1 - red - blue, blue]
    u, v = (rgb[..., 2] - y) / (2 - 2 * blue), (rgb[..., 0] - y) / (2 - 2 * red)
    unit, top = 2 ** (bits - 8), 2**bits - 1
    planes = [y * top if full else (16 + 219 * y) * unit]
    stride = 2 if "420" in pixels else 1
    planes += [(c * (top if full else 224 * unit) + 128 * unit)[::stride, ::stride] for c in (u, v)]
    frame = av.VideoFrame(64, 48, pixels)
    for plane, values in zip(frame.planes, planes, strict=True):
        rows = np.frombuffer(plane, "<u2" if bits > 8 else "u1").reshape(plane.height, -1)
        rows[:, : plane.width] = values.round()

    def tag(stream):
        for item in (frame, stream.codec_context):
            item.colorspace, item.color_range = space, 1 + full

    (image,) = images(write(tmp_path / "a.mp4", [frame], pixels=pixels, setup=tag))
    assert abs(quarters(image) - COLORS).max() <= 5


def test_odd_sized_grey_is_exact(tmp_path):
    grey = np.ascontiguousarray(NOISE[0][:47, :63, 0])
    frame = av.VideoFrame.from_ndarray(grey, "gray")
    (image,) = images(write(tmp_path / "a.mkv", [frame], "ffv1", "gray"))
    assert np.array_equal(image, grey[..., None].repeat(3, 2))


def test_joined_clips_keep_the_first_size_and_a_rising_time(tmp_path):
    parts = [write(tmp_path / f"{k}.ts", [card(64 * k, 48 * k)] * 5) for k in (1, 2)]
    (tmp_path / "a.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    frames, times = zip(*open_video(tmp_path / "a.ts"), strict=True)
    assert len({frame.shape for frame in frames}) == 1
    assert frames[0].shape == (48, 64, 3)
    assert all(abs(quarters(frame) - COLORS).max() < 8 for frame in frames)
    assert times == pytest.approx(np.arange(10) / 25)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_longer_sound_is_no_truncation(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    with av.open(path, "w") as container:
        sound = container.add_stream("aac", 8000, layout="mono")
        picture = container.add_stream("libx264", 25, width=64, height=48)
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 16000), np.float32), "fltp", "mono")
        silence.sample_rate = 8000
        for stream, frames in (
            (sound, [silence]),
            (picture, map(av.VideoFrame.from_ndarray, NOISE[:5])),
        ):
            for frame in (*frames, None):
                container.mux(stream.encode(frame))
    assert len(images(path)) == 5


@pytest.mark.parametrize("share", [0.4, 0.63, 0.8])
@pytest.mark.parametrize(
    ("suffix", "codec"), [("mp4", "libx264"), ("mkv", "libx264"), ("avi", "mpeg4")]
)
def test_a_truncated_file_gives_its_frames_and_says_where_it_ended(suffix, codec, share, tmp_path):
    options = {"movflags": "faststart"} if suffix == "mp4" else {}
    path = write(tmp_path / f"a.{suffix}", NOISE, codec, **options)
    whole, kept = images(path), []
    assert len(whole) == 40
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(TruncatedVideo) as caught:
        for image, _ in open_video(path):
            kept.append(image)
    assert f"ends after {len(kept)} frames" in str(caught.value)
    assert 3 < len(kept) < 40
    assert np.array_equal(kept, whole[: len(kept)])


@pytest.mark.parametrize("name", ["a.mp4", "a.txt", "missing.mp4", "."])
def test_what_is_no_video_is_refused(name, tmp_path):
    for written in ("a.mp4", "a.txt"):
        (tmp_path / written).write_text("1,2,3,4\n" * 200)
    with pytest.raises(InputError, match=tmp_path.name):
        images(tmp_path / name)


def test_too_large_a_picture_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FRAME_SIDE", 63)
    with pytest.raises(InputError, match="64x48"):
        open_video(write(tmp_path / "a.mp4", [card()]))


def test_leaving_early_ends_the_decoder(tmp_path):
    before = set(threading.enumerate())
    frames = iter(open_video(write(tmp_path / "a.mp4", NOISE)))
    next(frames)
    (decoder,) = set(threading.enumerate()) - before
    frames.close()
    decoder.join(30)
    assert not decoder.is_alive()


@pytest.mark.parametrize("suffix", ["avi", "mkv", "mp4"])
def test_tags_need_not_be_utf8(suffix, tmp_path):
    def name(stream):
        stream.metadata["title"] = stream.container.metadata["title"] = "Caf?-title"

    path = write(tmp_path / f"a.{suffix}", NOISE, "mpeg4", setup=name)
    expected, data = images(path), path.read_bytes()
    assert b"Caf?" in data
    path.write_bytes(data.replace(b"Caf?", "Café".encode("latin-1")))
    assert np.array_equal(images(path), expected)


def test_a_url_gives_the_frames_of_its_file(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    path = write(tmp_path / "a.mp4", NOISE, movflags="faststart")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert np.array_equal(images(f"{url}/a.mp4"), images(path))
            with pytest.raises(InputError, match="404"):
                open_video(f"{url}/b.mp4")
        finally:
            server.shutdown()


def test_a_camera_gives_rgb_and_is_released(monkeypatch):
    cv2, released = pytest.importorskip("cv2", exc_type=ImportError), []
    reads = iter([(True, card()[..., ::-1].copy()), (False, None)])

    def capture(index):
        return SimpleNamespace(
            isOpened=lambda: index == 1,
            read=lambda: next(reads, (False, None)),
            get=lambda _: 15.0,
            release=lambda: released.append(index),
        )

    monkeypatch.setattr(cv2, "VideoCapture", capture)
    video = open_video("1", timeout=0.1)
    frames = iter(video)
    assert video.fps == 15
    assert np.array_equal(next(frames)[0], card())
    with pytest.raises(TruncatedVideo, match=r"camera 1 is down \(it stopped"):
        next(frames)
    assert set(released) == {1}
    with pytest.raises(InputError, match="camera 2 cannot be read: it does not open"):
        open_video(2)
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(InputError, match="libgl1"):
        open_video(1)


@pytest.mark.parametrize("suffix", ["ts", "m2ts"])
def test_a_cut_transport_stream_says_so(suffix, tmp_path):
    path = write(tmp_path / f"a.{suffix}", NOISE)
    assert len(images(path)) == 40
    path.write_bytes(path.read_bytes()[:16384])
    with pytest.raises(TruncatedVideo, match="ends after"):
        images(path)
