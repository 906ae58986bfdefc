"""Stopping the `jaxscore` command at once and quietly on a signal, with no half-written file left.

This module needs only the standard library, so that its handlers are in place before JAX is
imported. They exit directly, because an exception raised inside an import or a finaliser can be
swallowed.
"""

import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

DRAFTS: set[Path] = set()
"""Folders that hold output which is still being written."""

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _stop(number: int, _: object) -> None:
    """Remove unfinished output, and exit with the shell's status for this signal."""
    for folder in [*DRAFTS]:
        shutil.rmtree(folder, ignore_errors=True)
    if os.isatty(2):
        os.write(2, b"\x1b[?25h\n")  # a progress bar hides the cursor
    os._exit(128 + number)


def _install(numbers: list[signal.Signals]) -> dict[signal.Signals, Any]:
    """Install `_stop`, and return the replaced handlers. Ignored or handled signals are skipped."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    usual = (signal.SIG_DFL, signal.default_int_handler)
    return {n: signal.signal(n, _stop) for n in numbers if signal.getsignal(n) in usual}


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Make SIGTERM and SIGHUP remove the `DRAFTS` and exit, for the length of the block."""
    replaced = _install(_TERMINATING)
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)


def _is_the_command() -> bool:
    """Return whether this process was started as `jaxscore` or `python -m jaxscore`."""
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":  # as it is while Python is still importing the module after `-m`
        return sys.orig_argv[-len(arguments)] in ("jaxscore", "-mjaxscore")
    return Path(arguments[0]).name in ("jaxscore", "jaxscore.exe")


if _is_the_command():
    _install([signal.SIGINT, *_TERMINATING])
