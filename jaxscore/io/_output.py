"""Writing results without harming what is there."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxscore.io._numbers import looks_like_number
from jaxscore.io._source import FilePath, fault

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: FilePath, inputs: Sequence[FilePath]) -> None:
    """Raise now whatever writing would raise after the work."""
    target, name = Path(path), os.fspath(path)
    if target.is_dir() or name.endswith(os.sep):
        raise fault(name, "the output must be a file, not a folder")
    if target.exists():
        if any(Path(one).exists() and target.samefile(one) for one in inputs):
            raise fault(name, "the output would overwrite an input; choose another name")
        if not os.access(target, os.W_OK):
            raise fault(name, "the output is read-only")
        if not target.is_file():
            return
    draft = _draft(target.resolve())
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        cause = error.strerror if target.parent.exists() else "its folder does not exist"
        raise fault(name, f"the output cannot be written: {cause}") from None
    draft.unlink()


def _draft(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name[-100:]}")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if all goes well."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
        yield Path(path)
        return
    target = Path(path).resolve()
    draft = _draft(target)
    try:
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(value: object) -> object:
    """An apostrophe stops a spreadsheet from running a cell as a formula."""
    if not isinstance(value, str) or not value.startswith(_FORMULA_STARTS):
        return value
    return value if value[0] in "+-" and looks_like_number(value) else f"'{value}"


def write_csv(frame: pd.DataFrame, path: FilePath) -> None:
    frame = frame.apply(lambda c: c if c.dtype.kind in "biufM" else c.map(_as_text))
    with replacing(path) as draft:
        frame.rename(columns=_as_text).to_csv(draft, index=False, lineterminator="\n")
