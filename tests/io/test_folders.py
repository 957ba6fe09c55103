import numpy as np
import pytest
from PIL import Image

from gputrack import InputError
from gputrack.io.video import TruncatedVideo, open_video
from tests.io.clips import card, quarters


def test_frames_come_in_natural_order_without_strays(tmp_path):
    folder = tmp_path / "кадры 2"
    (folder / "7.png").mkdir(parents=True)
    for value, name in enumerate(
        ["影 1.PNG", "影 2.bmp", "影 10.png", "影 011.TIFF", "影 100.png"]
    ):
        Image.new("RGB", (8, 6), (value, 0, 0)).save(folder / name)
    for stray in ("._影 1.png", "Thumbs.db", "notes.txt"):
        (folder / stray).write_text("no image")
    video = open_video(folder)
    assert video.length == 5
    assert [(image[0, 0, 0], time) for image, time in video] == [(k, None) for k in range(5)]


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # shown a quarter turn to the right
    Image.fromarray(card()).save(tmp_path / "a.JPG", exif=exif, quality=95)
    ((image, _),) = open_video(tmp_path)
    assert image.shape == (64, 48, 3)
    assert abs(quarters(image) - quarters(np.rot90(card(), -1))).max() < 5


@pytest.mark.parametrize("mode", ["RGBA", "P", "CMYK"])
def test_other_colour_modes_become_rgb(mode, tmp_path):
    Image.fromarray(card()).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / "a.tif")
    ((image, _),) = open_video(tmp_path)
    assert np.array_equal(image, card())


@pytest.mark.parametrize("suffix", ["png", "tif", "pgm"])
def test_sixteen_bits_are_scaled_and_not_clipped(suffix, tmp_path):
    grey = card()[..., 0]
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / f"a.{suffix}")
    ((image, _),) = open_video(tmp_path)
    assert np.array_equal(image, grey[..., None].repeat(3, 2))


def test_floats_are_refused(tmp_path):
    Image.new("F", (8, 6), 0.5).save(tmp_path / "a.tif")
    with pytest.raises(InputError, match=r"a\.tif holds floats"):
        list(open_video(tmp_path))


def test_a_broken_image_is_named_after_the_good_ones(tmp_path):
    Image.fromarray(card()).save(tmp_path / "1.png")
    (tmp_path / "2.png").write_bytes((tmp_path / "1.png").read_bytes()[:60])
    frames = iter(open_video(tmp_path))
    assert np.array_equal(next(frames)[0], card())
    with pytest.raises(TruncatedVideo, match=r"2\.png"):
        next(frames)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line", ["frameRate=7.5", "  FRAMERATE = 7,5 ; measured"])
def test_a_sequence_states_its_rate_beside_its_images(line, encoding, tmp_path):
    (tmp_path / "img1").mkdir()
    Image.fromarray(card()).save(tmp_path / "img1/1.png")
    (tmp_path / "seqinfo.ini").write_text(f"[Sequence]\r\nname=Zoë\r\n{line}\r\n", encoding)
    assert open_video(tmp_path / "img1").fps == open_video(tmp_path).fps == 7.5
    (tmp_path / "seqinfo.ini").write_text(f"{line}\nframeRate=30", encoding)
    with pytest.raises(InputError, match="line 2"):
        open_video(tmp_path / "img1")
