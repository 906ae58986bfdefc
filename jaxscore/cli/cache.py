"""Keeps the code that JAX compiles on disk, so that a command's next run starts sooner."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**28


def _folder() -> Path:
    """Return jaxscore's folder in the place where the system keeps the user's caches."""
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    chosen = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    return (chosen if chosen.is_absolute() else Path.home() / usual) / "jaxscore"


def _private_folder() -> Path | None:
    """Create and return the cache folder, or return None if that fails or others have access.

    Whoever can write to the folder chooses the code that runs, so it must be the user's alone.
    """
    try:
        (path := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else path


def _trim(path: Path) -> None:
    """Remove the least recently used entries, until the rest fit in `MOST_BYTES`."""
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
def compilation_cache_on_disk(wanted: bool) -> Iterator[None]:
    """Turn JAX's persistent compilation cache on or off, and restore its settings afterwards.

    If JAX has already been given a cache folder, that folder is used, and is not trimmed.
    """
    has_folder = jax.config.values["jax_compilation_cache_dir"]
    path = _private_folder() if wanted and not has_folder else None
    settings: dict[str, object] = {} if wanted else {"jax_enable_compilation_cache": False}
    if path is not None:
        settings["jax_compilation_cache_dir"] = str(path)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():  # JAX compiles afresh if it cannot use an entry
            message = "Error (reading|writing) persistent compilation cache"
            warnings.filterwarnings("ignore", message)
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
