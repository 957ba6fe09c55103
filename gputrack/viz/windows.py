"""OpenCV's desktop windows, for `gputrack track --select` and `--show`."""

import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from gputrack.errors import InputError
from gputrack.io.opencv import import_cv2

_TITLE = "gputrack"
_LARGEST = np.array([1280, 720])
_ENTER, _ESCAPE, _UNDO = (10, 13, 32), (27, ord("q")), (8, ord("u"))
_REMEDY = "use --box for --select, and --render for --show"


class Window:
    """Shows one image after another, shrunk to fit a screen."""

    def __init__(self) -> None:
        # Without a display, Qt would abort the process.
        if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
            raise InputError(f"a window needs a display, and DISPLAY is not set; {_REMEDY}")
        self._cv2 = cv2 = import_cv2("a window")
        self._closable = False
        try:
            cv2.namedWindow(_TITLE, cv2.WINDOW_AUTOSIZE | cv2.WINDOW_GUI_NORMAL)
        except cv2.error:
            raise InputError(
                f"this OpenCV has no windows; install opencv-python, not headless, or {_REMEDY}"
            ) from None

    def show(self, image: np.ndarray) -> bool:
        """Show uint8 [H, W, 3] RGB. Return False after Esc or Q, or once the window is closed."""
        return self._present(self._fit(image), 1) not in _ESCAPE

    def close(self) -> None:
        """Take the window away, unless the user already has."""
        with suppress(self._cv2.error):
            self._cv2.destroyWindow(_TITLE)
            self._cv2.waitKey(1)

    def _fit(self, image: np.ndarray) -> np.ndarray:
        cv2, size = self._cv2, np.array(image.shape[1::-1])
        size = (size * min(1, *_LARGEST / size)).round().clip(1).astype(int).tolist()
        image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        return cv2.cvtColor(image, cv2.COLOR_RGB2BGR)

    def _present(self, bgr: np.ndarray, milliseconds: int) -> int:
        """Return the key that was pressed, if any. Closing the window counts as Esc."""
        cv2, visible = self._cv2, False
        cv2.imshow(_TITLE, bgr)
        key = cv2.waitKey(milliseconds) & 0xFF
        with suppress(cv2.error):
            visible = cv2.getWindowProperty(_TITLE, cv2.WND_PROP_VISIBLE) > 0
        # Some of OpenCV's backends never report a window as visible.
        self._closable |= visible
        return _ESCAPE[0] if self._closable and not visible else key


class _Selector(Window):
    def select(self, frame: np.ndarray) -> list[list[float]]:
        cv2, picture = self._cv2, self._fit(frame)
        size = np.array(picture.shape[1::-1])
        boxes: list[np.ndarray] = []  # each [2, 2]: two opposite corners
        drag: list[np.ndarray] = []

        def mouse(event: int, x: int, y: int, *_: Any) -> None:
            point = np.clip((x, y), 0, size)
            if event == cv2.EVENT_LBUTTONDOWN:
                drag[:] = [np.stack([point, point])]
            elif drag:
                drag[0][1] = point
                if event == cv2.EVENT_LBUTTONUP and np.ptp(box := drag.pop(), axis=0).min() >= 3:
                    boxes.append(np.sort(box, 0))

        cv2.setMouseCallback(_TITLE, mouse)
        key = -1
        while key not in _ENTER:
            canvas = picture.copy()
            for box in boxes + drag:
                cv2.rectangle(canvas, *box.tolist(), (0, 255, 255), 2)
            key = self._present(canvas, 20)
            if key in _ESCAPE:
                raise InputError("the selection was cancelled; end it with Enter to track")
            if key in _UNDO:
                del boxes[-1:]
        return [(box * frame.shape[1::-1] / size).ravel().tolist() for box in boxes]


def select_boxes(frame: np.ndarray) -> list[list[float]]:
    """Let the user drag boxes on uint8 [H, W, 3] RGB, and return them as xyxy in its pixels."""
    window = _Selector()
    print("Drag a box round each target. U undoes, Enter starts, Esc cancels.", file=sys.stderr)
    try:
        return window.select(frame)
    finally:
        window.close()
