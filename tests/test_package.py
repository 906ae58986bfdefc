"""Installing as a user does: in a new environment outside the checkout, with no extra."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxscore as js
from tests import markets

ROOT = Path(__file__).parent.parent


def _run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def _wheel(folder):
    _run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # by way of the sdist
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "jaxscore/py.typed" in archive.namelist()
    return wheel


def _git_url(folder):
    """Of the working tree, so that changes not yet committed are tested too."""
    shutil.copytree(ROOT / "jaxscore", folder / "jaxscore")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    who = "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        _run("git", *who, *command, cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.mark.release
@pytest.mark.parametrize("source", [_wheel, _git_url])
def test_the_readme_s_example_and_the_command_run(source, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)
    _run(sys.executable, "-m", "venv", "env")
    _run("env/bin/pip", "install", source(tmp_path / "source"))
    assert _run("env/bin/jaxscore", "--version") == f"jaxscore {js.__version__}\n"

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    examples = "\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    shown = re.findall(r"^# (.*)$", examples, re.MULTILINE)
    assert _run("env/bin/python", "-c", examples).splitlines() == shown != []

    days = pd.bdate_range("2020-01-01", periods=330, name="Date")
    pd.DataFrame(np.exp(markets.garch_pair(330).T.cumsum(0)), days, ["M", "S"]).to_csv("prices.csv")
    command = "env/bin/jaxscore", "covar", "prices.csv", "--market", "M", "--window", "300"
    assert re.search(r"S +level_set +-0\.\d+ +-0\.\d+", _run(*command))
    refusal = subprocess.run(
        [*command, "--plot=a.png"], capture_output=True, text=True, check=False
    )
    assert 'pip install ".[plot]"' in refusal.stderr
