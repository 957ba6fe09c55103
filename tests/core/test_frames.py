import numpy as np
import pytest
import torch
from PIL import Image

from gputrack import InputError, Tracker
from gputrack.inputs.frames import to_picture
from gputrack.inputs.ranges import RangeWatch
from tests.core.world import METHODS, assert_same, draw, pair, started


def chw(frame):
    return torch.from_numpy(frame).permute(2, 0, 1).contiguous()


def read_only(frame):
    frame.flags.writeable = False
    return frame


def rgba(frame):
    return np.dstack([frame, np.full_like(frame[..., 0], 255)])


FORMS = {
    "chw": chw,
    "hwc tensor": torch.from_numpy,
    "chw array": lambda f: chw(f).numpy(),
    "batch of one": lambda f: chw(f)[None],
    "list of one": lambda f: [f],
    "pil": Image.fromarray,
    "pil rgba": lambda f: Image.fromarray(rgba(f)),
    "rgba": rgba,
    "float32": lambda f: chw(f) / 255,
    "float64": lambda f: f / 255,
    "half": lambda f: (chw(f) / 255).half(),
    "bfloat16": lambda f: (chw(f) / 255).bfloat16(),
    "uint16": lambda f: f.astype(np.uint16) * 257,
    "big-endian": lambda f: (f.astype(np.uint16) * 256).astype(">u2"),
    "read-only": read_only,
    "upside down": lambda f: f[::-1].copy()[::-1],
    "flipped channels": lambda f: f[..., ::-1].copy()[..., ::-1],
    "fortran": np.asfortranarray,
    "every other column": lambda f: chw(f.repeat(2, 1))[..., 1::2],
    "crop": lambda f: np.pad(f, ((3, 5), (7, 2), (0, 0)))[3:-5, 7:-2],
    "needs a gradient": lambda f: (chw(f) / 255).requires_grad_(),
}


def run(form, method=None, **settings):
    tracker = Tracker(*filter(None, [method]), device="cpu", **settings)
    tracker.add(form(draw(pair(0))), pair(0), labels=["left", 7])
    return [tracker.update(form(draw(pair(step)))) for step in (1, 2)][-1]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_tracks(form):
    assert_same(run(FORMS[form]), started().tracks)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reads_bgr_and_odd_strides(method):
    expected = started(method).tracks
    assert_same(run(lambda f: f[..., ::-1].copy(), method, channel_order="bgr"), expected)
    assert_same(run(FORMS["every other column"], method), expected)


@pytest.mark.parametrize(
    "form", [lambda g: g, lambda g: g[..., None], lambda g: torch.tensor(g)[None], Image.fromarray]
)
def test_grey(form):
    expected = run(lambda f: f[..., :1].repeat(3, 2))
    assert_same(run(lambda f: form(f[..., 0])), expected)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (draw([]).astype(np.float32), "divide it by 255"),
        ((draw(pair(0)) / 255 - 0.45) / 0.225, "before mean and deviation"),
        (draw([]) / 127.5 - 1, "before mean and deviation"),
        (np.full((9, 9, 3), np.nan), "NaN"),
        (draw([]).astype(np.int64), "range is unknown"),
        (np.zeros((0, 9, 3), np.uint8), "has shape"),
        (np.zeros((9, 9, 3), bool), "dtype bool"),
    ],
)
def test_an_unclear_frame_is_refused(frame, message, device):
    with pytest.raises(InputError, match=message):
        Tracker(device=device).update(frame)


def test_a_frame_on_the_device_is_not_copied(device):
    frame = chw(draw([])).to(device)
    assert to_picture(frame, device, bgr=False).pixels.data_ptr() == frame.data_ptr()


def test_a_gpu_frame_is_checked_once_its_extremes_arrive(monkeypatch):
    class Event:
        done = False

        def record(self, stream):
            pass

        def query(self):
            return Event.done

    class OnGpu(torch.Tensor):
        is_cuda = True

    monkeypatch.setattr(torch.cuda, "Event", Event)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: None)
    watch = RangeWatch()
    watch(torch.full((3, 4, 4), 200.0).as_subclass(OnGpu), "frame")
    watch.poll()
    Event.done = True
    with pytest.raises(InputError, match=r"an earlier frame.*divide it by 255"):
        watch.poll()
    watch.poll()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_float_frames_on_a_gpu_are_never_misread_in_silence():
    tracker, wrong = Tracker(device="cuda"), chw(draw(pair(0))).float().cuda()
    with pytest.raises(InputError, match="divide it by 255"):
        tracker.add(wrong, pair(0))
    tracker.update(wrong)
    torch.cuda.synchronize()
    with pytest.raises(InputError, match="an earlier frame"):
        tracker.update(wrong / 255)
