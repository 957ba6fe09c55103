"""Files of many pictures, and pixels of more than 8 bits."""

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, features

from gputrack import viz
from gputrack.inputs.depth import choose_window
from gputrack.io.stills import open_stack
from gputrack.io.video import TruncatedVideo, open_video
from tests.io.clips import card, write

PAGES = np.random.default_rng(0).integers(0, 256, (6, 24, 40), np.uint8)
WAYS = {
    "plain": {},
    "bare": {"metadata": None},
    "big": {"bigtiff": True, "byteorder": ">"},
    "tiled": {"compression": "zlib", "tile": (16, 16)},
    "imagej": {"imagej": True},
    "imagej_4gb": {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
    "ome": {"ome": True},
}


def images(source, window=None):
    return np.array([image for image, _ in open_video(source, window)])


def grey(source, window=None):
    return images(source, window)[..., 0]


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_every_page_is_read(way, deep, tmp_path):
    tifffile.imwrite(tmp_path / "a", np.uint16(PAGES) * 16 if deep else PAGES, **WAYS[way])
    assert open_video(tmp_path / "a").length == 6
    assert np.array_equal(grey(tmp_path / "a"), PAGES)


@pytest.mark.parametrize("planar", [False, True])
def test_colour_pages(planar, tmp_path):
    colour = np.stack([PAGES, PAGES // 2, PAGES // 3], -1)
    stored = np.moveaxis(colour, -1, 1) if planar else colour
    layout = "separate" if planar else "contig"
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", planarconfig=layout)
    assert np.array_equal(images(tmp_path / "a.tif"), colour)


@pytest.mark.parametrize("metadata", [{}, None])
def test_appended_pages_keep_their_order_without_thumbnails(metadata, tmp_path):
    pages = [page[: 20 + k % 2] for k, page in enumerate(PAGES)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in pages:
            file.write(page, metadata=metadata)
            file.write(page[::4, ::4], subfiletype=1, metadata=None)
    read = [image[..., 0].tolist() for image, _ in open_video(tmp_path / "a.tif")]
    assert read == [page.tolist() for page in pages]


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", None])
@pytest.mark.parametrize("deep", [False, True])
def test_pillows_stacks(compression, deep, tmp_path):
    first, *rest = map(Image.fromarray, np.uint16(PAGES) * 4 if deep else PAGES)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    assert np.array_equal(grey(tmp_path / "a.tif"), PAGES)


@pytest.mark.parametrize("suffix", ["gif", "png", "webp", "avif"])
def test_an_animation_has_all_its_frames_and_their_times(suffix, tmp_path):
    if suffix == "avif" and "avif" not in features.get_supported():
        pytest.skip("this Pillow has no AVIF")
    first, *rest = (Image.new("RGB", (32, 32), (40 * k,) * 3) for k in range(5))
    path, shown = tmp_path / f"a.{suffix}", [100, 100, 300, 100, 100]
    first.save(path, save_all=True, append_images=rest, duration=shown)
    frames, times = zip(*open_video(path), strict=True)
    assert [frame.mean() for frame in frames] == pytest.approx([0, 40, 80, 120, 160], abs=3)
    assert times == pytest.approx([0, 0.1, 0.2, 0.5, 0.6])


@pytest.mark.parametrize("suffix", ["gif", "png"])
def test_a_cut_animation_says_so(suffix, tmp_path):
    first, *rest = map(Image.fromarray, PAGES)
    first.save(path := tmp_path / f"a.{suffix}", save_all=True, append_images=rest, duration=50)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(TruncatedVideo, match="ends after"):
        images(path)


@pytest.mark.parametrize(("kind", "axes"), [("imagej", "TZCYX"), ("ome", "CZTYX")])
def test_a_hyperstack_is_projected_and_its_channels_are_tinted(kind, axes, tmp_path):
    data = np.random.default_rng(0).integers(0, 256, (5, 3, 2, 24, 40), np.uint8)
    stored = data.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes}, **{kind: True})
    with pytest.warns(UserWarning, match="3 planes in each frame"):
        read = images(tmp_path / "a.tif")
    assert np.array_equal(read, np.moveaxis(data.max(1)[:, [1, 0, 1]], 1, -1))


def test_each_channel_has_its_own_window(tmp_path):
    data = np.stack([np.uint16(PAGES) * 257, np.uint16(PAGES) + 3000], 1)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "TCYX"})
    assert images(tmp_path / "a.tif").std((0, 1, 2)).min() > 40


@pytest.mark.parametrize(
    ("kind", "stated", "fps"),
    [
        ("imagej", {"finterval": 0.1}, 10),
        ("imagej", {"finterval": 20, "tunit": "ms"}, 50),
        ("imagej", {"fps": 7}, 7),
        ("imagej", {"finterval": 600}, 30),
        ("ome", {"TimeIncrement": 250, "TimeIncrementUnit": "ms"}, 4),
    ],
)
def test_a_stack_states_its_rate(kind, stated, fps, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGES, metadata={"axes": "TYX"} | stated, **{kind: True})
    assert open_video(tmp_path / "a.tif").fps == pytest.approx(fps)


def test_other_stage_positions_are_not_passed_over_in_silence(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for data in (PAGES, PAGES // 2):
            file.write(data, metadata={"axes": "TYX"})
    with pytest.warns(UserWarning, match="2 series"):
        assert np.array_equal(grey(tmp_path / "a.ome.tif"), PAGES)


@pytest.mark.parametrize("way", WAYS)
def test_a_cut_stack_gives_its_pages_and_says_so(way, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES, **WAYS[way])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    kept = []
    with pytest.raises(TruncatedVideo, match="ends after"):
        kept.extend(image[..., 0] for image, _ in open_video(path))
    assert len(kept) >= (1 if way in ("bare", "ome") else 3)
    assert np.array_equal(kept, PAGES[: len(kept)])


def test_a_damaged_page_is_skipped(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES, compression="zlib")
    with tifffile.TiffFile(path) as file, path.open("r+b") as raw:
        raw.seek(file.pages[2].dataoffsets[0])
        raw.write(bytes(40))
    with pytest.warns(UserWarning, match="1 frame was skipped.*: 2"):
        assert np.array_equal(grey(path), PAGES[[0, 1, 1, 3, 4, 5]])


def test_pages_are_read_only_when_asked_for(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES)
    stack = open_stack(path)
    with tifffile.TiffFile(path) as file, path.open("r+b") as raw:
        raw.seek(file.pages[5].dataoffsets[0])
        raw.write(bytes(PAGES[5].size))
    stack.read(0)
    assert not stack.read(5)[0].any()
    stack.close()


def test_a_folder_of_stacks_is_one_video(tmp_path):
    tifffile.imwrite(tmp_path / "a_1.tif", PAGES[:4], photometric="minisblack")
    tifffile.imwrite(tmp_path / "a_2.tif", PAGES[4:], photometric="minisblack")
    assert np.array_equal(grey(tmp_path), PAGES)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("u2", 0.2, 29000), ("u2", 3, 100), ("i2", 2, -300), ("u4", 1, 3e9), ("f4", 0.01, 21)],
)
def test_any_narrow_range_is_spread_through_one_window(dtype, scale, offset, tmp_path):
    shades = card()[..., 1].astype(float)
    data = (np.stack([shades, shades, shades / 2 + 20, shades, shades]) * scale + offset).astype(
        dtype
    )
    data[1, 5, 5], data[:, :2] = 32767, 0  # a hot pixel, and padding
    tifffile.imwrite(tmp_path / "a.tif", data)
    read = grey(tmp_path / "a.tif")[:, 8:].astype(int)
    assert np.ptp(read[0]) > 140
    assert np.corrcoef(read.ravel(), data[:, 8:].ravel())[0, 1] > 0.999
    assert np.array_equal(read[0], read[1])


def test_a_small_bright_target_is_inside_the_window():
    image = np.random.default_rng(0).normal(500, 5, (400, 400)).astype(np.uint16)
    image[50:54, 60:64], image[9, 9] = 900, 60000
    low, high = choose_window([image])
    assert 300 < low < 490
    assert 900 <= high < 1100


def test_the_users_window_holds(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(PAGES) + 7000)
    assert np.array_equal(grey(tmp_path / "a.tif", (7000, 7255)), PAGES)


@pytest.mark.parametrize("pixels", ["gray16le", "gray12le", "gray10le"])
def test_deep_grey_video_is_in_its_own_units(pixels, tmp_path):
    frames = [av.VideoFrame(40, 24, pixels) for _ in PAGES]
    for frame, page in zip(frames, PAGES, strict=True):
        np.frombuffer(frame.planes[0], "<u2").reshape(24, -1)[:, :40] = np.uint16(page) + 300
    path = write(tmp_path / "a.mkv", frames, "ffv1", pixels)
    assert np.array_equal(grey(path, (300, 555)), PAGES)
    assert grey(path).std() > 40


@pytest.mark.parametrize("suffix", ["png", "ppm"])
def test_ten_bits_in_a_colour_image_of_sixteen(suffix, tmp_path):
    coder = av.CodecContext.create(suffix, "w")
    coder.width, coder.height, coder.pix_fmt = 64, 48, "rgb48be"
    (packet,) = coder.encode(av.VideoFrame.from_ndarray(np.uint16(card()) * 4, "rgb48le"))
    (tmp_path / f"a.{suffix}").write_bytes(bytes(packet))
    assert np.array_equal(images(tmp_path), [card()])


def test_read_frames_reads_all_or_says_where_it_stopped(monkeypatch):
    clip = np.zeros((400, 8, 8, 3), np.uint8)
    assert [len(viz.read_frames(clip, limit)[0]) for limit in (None, 5)] == [400, 5]
    monkeypatch.setattr("gputrack.viz.images._BYTES", clip[:7].nbytes)
    with pytest.warns(UserWarning, match="first 7 frames"):
        assert len(viz.read_frames(clip)[0]) == 7


@pytest.mark.parametrize("name", ["a.mpo", "a.jpg", "a.pgm"])
def test_jpeg_and_pgm_files_of_several_pictures_are_read_whole(name, tmp_path):
    pages = [Image.new("L", (32, 24), 40 * k) for k in range(5)]
    if name.endswith("pgm"):
        (tmp_path / name).write_bytes(b"".join(b"P5 32 24 255\n" + p.tobytes() for p in pages))
    else:
        preview = Image.new("L", (8, 6))
        pages[1].save(tmp_path / name, "MPO", save_all=True, append_images=[preview])
        assert grey(tmp_path / name).tolist() == [np.array(pages[1]).tolist()]
        pages[0].save(tmp_path / name, "MPO", save_all=True, append_images=pages[1:])
    assert grey(tmp_path / name)[:, 0, 0].tolist() == [0, 40, 80, 120, 160]
