"""`bench.device` must pass on right results, and must fail on wrong ones."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import pytest

from bench import device
from bench.checks import CHECKS


def test_a_wrong_value_a_wrong_gradient_and_an_error_are_all_reported(monkeypatch, tmp_path):
    right = CHECKS["Brier score"]
    faults = {
        "right": right.ours,
        "value": lambda t: right.ours(t) + 1e-4,
        "gradient": lambda t: right.ours(t + 0.01 * (t - jax.lax.stop_gradient(t))),
        "NaN": lambda t: right.ours(t) * float("nan"),
        "error": lambda t: t[:2] + t,
    }
    for name, ours in faults.items():
        monkeypatch.setitem(CHECKS, name, right._replace(ours=ours))
    jobs = [(name, "float32", partial(device.check_score, name, "float32")) for name in faults]
    assert device.run(jobs[:1], tmp_path / "right.json")
    assert not device.run(jobs, tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))
    assert [row["passed"] for row in report["rows"]] == [True, False, False, False, False]
    assert report["complete"]


@pytest.mark.release
def test_the_quick_run_passes(tmp_path):
    command = [sys.executable, "-m", "bench.device", "--quick", "--out", tmp_path / "report.json"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith(f"Device: {jax.default_backend()}")
