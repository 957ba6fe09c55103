import json

import pytest

from gputrack.cli import main
from gputrack.evaluation import timing
from gputrack.ops import selfcheck

BENCH = ["bench", "--methods", "color_pf", "--backends", "torch", "--size", "160", "128"]
BENCH += ["--frames", "2", "--targets", "1", "2"]


def test_doctor_checks_the_chosen_backend(device, capsys):
    assert main(["doctor", "--device", str(device)]) == 0
    text = capsys.readouterr().out
    assert text.count("bhattacharyya") >= 2 and "All checks passed" in text


@pytest.mark.parametrize("error", [0.5, float("nan"), "RuntimeError: no kernel"])
def test_doctor_fails_on_a_wrong_result(monkeypatch, capsys, error):
    monkeypatch.setattr(selfcheck, "check", lambda backend, device: {"uniform": error})
    assert main(["doctor", "--device", "cpu"]) == 1
    assert "FAILED numba: uniform" in capsys.readouterr().out


def test_bench_writes_every_case_and_outlives_one_that_fails(device, tmp_path, monkeypatch):
    seen = []

    class Peer:
        def init(self, frame, box):
            assert all(type(value) is int for value in box)

        def update(self, frame):
            seen.append(frame.shape)

    monkeypatch.setattr(timing, "peers", lambda: {"broken": lambda: 1 / 0, "peer": Peer})
    assert main([*BENCH, "--device", str(device), "--out", str(tmp_path)]) == 1
    rows = json.loads((tmp_path / "bench.json").read_text())["rows"]
    expected = [("color_pf", True), ("broken", False), ("peer", True)] * 2
    assert [(row["method"], "ms" in row) for row in rows] == expected
    assert seen == [(128, 160, 3)] * 3 * (timing.WARM_UP + 2)
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")


def test_bench_refuses_a_wrong_name_before_it_times(capsys):
    assert main([*BENCH, "--methods", "color_pf", "colour"]) == 2
    assert "timing" not in capsys.readouterr().err
