"""The picker and the inline video in Chromium, on a page made in memory."""

import shutil

import av
import numpy as np
import pytest

import gputrack
from gputrack import scenes, viz
from gputrack.viz.draw import color_of

sync_api = pytest.importorskip("playwright.sync_api")

# Stands in for Jupyter's widget model: only what was saved reaches Python.
HOST = """async (state) => {
  const listeners = [];
  const model = {
    get: (key) => state[key],
    set: (key, value) => { state[key] = value; listeners.forEach((call) => call()); },
    on: (_, call) => listeners.push(call),
    save_changes: () => { window.saved = { _boxes: state._boxes }; },
  };
  const code = await import("data:text/javascript," + encodeURIComponent(state._esm));
  code.default.render({ model, el: document.querySelector("main") });
  await document.querySelector("img").decode();
}"""


@pytest.fixture(scope="module")
def page():
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(offline=True)
        browser.close()


# The last picture is held to four fifths of the window's 720 rows.
@pytest.mark.parametrize(
    ("width", "height", "room", "shown"),
    [(3000, 1500, 500, 500), (320, 240, 900, 640), (1080, 1920, 900, 324)],
)
def test_drags_give_the_frames_own_pixels(page, width, height, room, shown):
    given = [1, 2, 30, 40]
    picker = viz.BoxPicker(np.zeros((height, width, 3), np.uint8), [given])
    page.set_content(f'<main style="margin:70px 90px;width:{room}px"></main>')
    page.evaluate(
        HOST, {key: picker.get_state()[key] for key in ("_esm", "_image", "_size", "_boxes")}
    )
    image, scale = page.locator("img").bounding_box(), width / shown

    def drag(x1, y1, x2, y2):
        page.mouse.move(image["x"] + x1, image["y"] + y1)
        page.mouse.down()
        page.mouse.move(image["x"] + x2, image["y"] + y2, steps=3)
        page.mouse.up()

    def expect(*boxes):
        picker.set_state(page.evaluate("window.saved"))
        np.testing.assert_allclose(picker.boxes, np.reshape(boxes, (-1, 4)), atol=0.01)

    drag(150, 120, 50, 20)
    first = np.multiply([50, 20, 150, 120], scale)
    drag(200, 200, 201, 201)
    expect(given, first)
    drawn = page.get_by_text("2", exact=True).bounding_box()
    assert (drawn["x"] - image["x"], drawn["height"]) == pytest.approx((50, 100), abs=0.5)
    drag(300, 100, shown + 40, -30)
    expect(given, first, [300 * scale, 0, width, 100 * scale])
    page.keyboard.press("Control+z")
    expect(given, first)
    page.get_by_text("Clear").click()
    expect()
    page.get_by_text("Undo").click()
    expect(given, first)


def test_a_run_plays_with_its_boxes_scaled(page, tmp_path):
    scene = scenes.Scene(np.tile([200, 100, 400, 300], (6, 1, 1)), (640, 480))
    tracker = gputrack.Tracker("color_pf", backend="torch")
    tracker.add(scene[0], scene.boxes[0])
    clip = viz.play(scene, [tracker.tracks] * 6, width=320, fps=12)
    page.set_content(clip._repr_html_())
    page.wait_for_function("document.querySelector('video').currentTime > 0")
    facts = page.locator("video").evaluate("v => [v.videoWidth, v.videoHeight, v.duration]")
    assert facts == [320, 240, 0.5]

    clip.save(tmp_path / "run.mp4")
    with av.open(tmp_path / "run.mp4") as video:
        image = next(video.decode(video=0)).to_ndarray(format="rgb24")
    luma = np.array([0.299, 0.587, 0.114])
    assert np.abs(image[60:140, 100] @ luma - color_of(1) @ luma).mean() < 8
    with pytest.raises(gputrack.InputError, match="empty"):
        viz.play(scene, [])
