"""The compiled code that commands keep between runs."""

import os
import subprocess
import sys

import pytest

from jaxscore.cli import cache

pytestmark = pytest.mark.slow


@pytest.mark.release
def test_it_is_private_reused_and_can_be_turned_off(tmp_path):
    (tmp_path / "in.csv").write_text("y,a,b\n2,1,3\n2,1,3\n")
    folder = tmp_path / "cache" / "jaxscore"

    def run(*options):
        command = [
            sys.executable,
            "-m",
            "jaxscore",
            "score",
            tmp_path / "in.csv",
            "--obs",
            "y",
            "--members",
            "a,b",
        ]
        settings = os.environ | {
            "XDG_CACHE_HOME": str(folder.parent),
            "JAX_COMPILATION_CACHE_DIR": "",
        }
        done = subprocess.run(
            [*command, *options], env=settings, capture_output=True, text=True, check=True
        )
        assert "0.5" in done.stdout
        assert all(line.startswith("Notice") for line in done.stderr.splitlines())
        return {entry: entry.stat().st_mtime_ns for entry in folder.glob("*")}

    assert not run("--no-cache")
    assert (kept := run())
    assert folder.stat().st_mode & 0o777 == 0o700
    assert run() == kept


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache._private_folder() == tmp_path / "jaxscore"
    (tmp_path / "jaxscore").chmod(0o777)
    assert cache._private_folder() is None


def test_the_oldest_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (1000 - age, 1000 - age))
    cache._trim(tmp_path)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["0-cache", "1-cache"]
