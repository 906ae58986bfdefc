"""Stopping the command at once and quietly, with no half-written file left.

It needs only the standard library, so that it is in place before JAX is imported. An exception
would not do: one raised inside an import or a finaliser can be swallowed.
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

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _stop(number: int, _: Any) -> None:
    for folder in [*DRAFTS]:
        shutil.rmtree(folder, ignore_errors=True)
    if os.isatty(2):
        os.write(2, b"\x1b[?25h\n")  # a progress bar hides the cursor
    os._exit(128 + number)


def _install(numbers: list[signal.Signals]) -> dict[signal.Signals, Any]:
    """The handlers that were replaced. A signal that is ignored or handled stays so."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    usual = (signal.SIG_DFL, signal.default_int_handler)
    return {n: signal.signal(n, _stop) for n in numbers if signal.getsignal(n) in usual}


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    replaced = _install(_ENDING)
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)


def _is_the_command() -> bool:
    """While Python looks for the module after `-m`, that flag is the first argument."""
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":
        return sys.orig_argv[-len(arguments)] in ("jaxscore", "-mjaxscore")
    return Path(arguments[0]).name in ("jaxscore", "jaxscore.exe")


if _is_the_command():
    _install([signal.SIGINT, *_ENDING])
