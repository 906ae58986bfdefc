"""Keeping a command's compiled code between runs."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**28


def folder() -> Path:
    """Where the system keeps a user's caches."""
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    chosen = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    return (chosen if chosen.is_absolute() else Path.home() / usual) / "jaxscore"


def _private_folder() -> Path | None:
    """Whoever can write there chooses the code that runs, so it must be the user's alone."""
    try:
        (path := folder()).mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else path


def _trim(path: Path) -> None:
    """Remove the entries that have gone unused for longest, until the rest fit."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        entries = sorted(((entry.stat(), entry) for entry in path.glob("*-cache")), key=_last_use)
        excess = sum(status.st_size for status, _ in entries) - MOST_BYTES
        for status, entry in entries:
            if excess > 0:
                entry.unlink()
            excess -= status.st_size


def _last_use(entry: tuple[os.stat_result, Path]) -> float:
    return max(entry[0].st_atime, entry[0].st_mtime)


@contextlib.contextmanager
def compiled_code_kept(wanted: bool) -> Iterator[None]:
    """A cache folder that JAX has already been given is used as it is."""
    path = None
    settings: dict[str, object] = {} if wanted else {"jax_enable_compilation_cache": False}
    if (
        wanted
        and not jax.config.values["jax_compilation_cache_dir"]
        and (path := _private_folder())
    ):
        settings["jax_compilation_cache_dir"] = str(path)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():  # an entry that cannot be read or written is only compiled
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            yield
    finally:
        _configure(before)
        if path is not None:
            _trim(path)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()
