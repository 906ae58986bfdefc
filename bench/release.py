"""The first release, from this checkout's git history, to measure against in the same run."""

import atexit
import importlib
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

COMMIT = "5d03c21"
ROOT = Path(__file__).parent.parent


def unpack(folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", COMMIT, "jaxscore"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)


def temporary_copy() -> Path:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    unpack(folder)
    return folder


@cache
def imported() -> ModuleType:
    """Under another name, so that both versions can take turns in one process."""
    folder = temporary_copy()
    for path in (folder / "jaxscore").rename(folder / "released").rglob("*.py"):
        path.write_text(re.sub(r"\bjaxscore\b", "released", path.read_text()))
    sys.path.append(str(folder))
    return importlib.import_module("released")
