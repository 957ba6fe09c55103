import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gputrack import scenes
from gputrack.cli import main
from gputrack.io.video import open_video

TRACK = ["track", "a.mp4", "--boxes", "a.boxes.txt", "--device", "cpu"]


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.chdir(tmp_path)
    scene = scenes.crowd(2, 100, (128, 96))
    scene.write("a.mp4")
    rows = [f"{a},{b},{c - a},{d - b},=1+1\n" for a, b, c, d in scene.boxes[0]]
    Path("a.boxes.txt").write_text("".join(rows))


def test_track_writes_every_frame_without_opencv(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    assert main([*TRACK, "--out", "o.csv", "--render", "o.mp4"]) == 0
    lines = Path("o.csv").read_text().splitlines()
    assert len(lines) == 201
    assert lines[1].endswith(",'=1+1")
    assert sum(1 for _ in open_video("o.mp4")) == 100


@pytest.mark.parametrize(
    "more", ["--box 1,2", "--out a.boxes.txt", "--out no/o.txt", "--out o.xls", "--method x"]
)
def test_a_mistake_takes_one_line(more, capsys):
    assert main(TRACK + more.split()) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_killed_run_resumes_exactly():
    assert main([*TRACK, "--out", "whole.csv"]) == 0
    command = [*TRACK, "--out", "o.csv", "--checkpoint", "--checkpoint-every", "2"]
    saved = Path("o.csv.checkpoint")

    def version():
        return saved.exists() and saved.stat().st_mtime_ns

    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before = version()
        with subprocess.Popen([sys.executable, "-m", "gputrack", *command]) as process:
            while version() == before and process.poll() is None:
                time.sleep(0.002)
            process.send_signal(number)
        assert process.returncode in (-number, 128 + number)
        assert not Path("o.csv").exists()
    assert main([*command, "--seed", "1"]) == 2
    assert main(command) == 0
    assert Path("o.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_batch_isolates_failures_and_skips_finished_work(capsys):
    Path("b").mkdir()
    for name in ("a.mp4", "a.boxes.txt"):
        Path("b", name).write_bytes(Path(name).read_bytes())
    Path("bad.mp4").write_text("no video")
    command = ["batch", "a.mp4", "bad.mp4", "b/a.mp4", "--out", "o", "--device", "cpu"]
    assert main([*command, "--streams", "2"]) == 1
    first, bad, second = json.loads(Path("o/summary.json").read_text())
    assert bad["error"]
    assert first["result"] != second["result"]
    assert Path("o", first["result"]).read_text() == Path("o", second["result"]).read_text() != ""
    main(command)
    assert "0 tracked, 2 skipped, 1 failed" in capsys.readouterr().out
