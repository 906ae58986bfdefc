"""Writing result files, so that a failed write never damages an existing file."""

import csv
import io
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pandas as pd

from jaxscore._signals import DRAFTS
from jaxscore.core.extras import imported
from jaxscore.core.text import printable
from jaxscore.io.tables.numbers import looks_like_number
from jaxscore.io.tables.source import FilePath, file_error

_MAX_ROWS = 2**20
_PLOT_FORMATS = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: FilePath, inputs: Sequence[FilePath]) -> None:
    """Raise an error if `path` cannot be written or is an input, before any work is done."""
    target, name = Path(path), os.fspath(path)
    if target.suffix.lower() == ".parquet":
        imported("pyarrow", "parquet")
    if target.is_dir() or name.endswith(os.sep):
        raise file_error(name, "the output must be a file, not a folder")
    if target.exists():
        if any(Path(one).exists() and target.samefile(one) for one in inputs):
            raise file_error(name, "the output would overwrite an input; choose another name")
        if not os.access(target, os.W_OK):
            raise file_error(name, "the output is read-only")
        if not target.is_file():
            return
    try:
        with _draft_folder(target.resolve()):
            pass
    except OSError as error:
        cause = error.strerror if target.parent.exists() else "its folder does not exist"
        raise file_error(name, f"the output cannot be written: {cause}") from None


def check_outputs(inputs: Sequence[FilePath], **paths: FilePath | None) -> None:
    """Raise any error that writing these files would raise. Each is named after its option."""
    options: dict[Path, str] = {}
    for option, path in paths.items():
        if path is not None:
            check_output(path, inputs)
            if (first := options.setdefault(Path(path).resolve(), option)) != option:
                raise ValueError(f"--{first} and --{option} name the same file.")
    if (plot := paths.get("plot")) is not None:
        if Path(plot).suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(f"{plot}: --plot must end in one of {', '.join(_PLOT_FORMATS)}.")
        imported("matplotlib", "plot")


@contextmanager
def _draft_folder(target: Path) -> Iterator[Path]:
    """Yield a temporary folder beside `target`, and remove it afterwards.

    A folder lets the draft have its final name, which formats such as gzip record.
    """
    DRAFTS.add(folder := target.with_name(f".jaxscore-{uuid.uuid4().hex[:8]}"))
    try:
        folder.mkdir()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        DRAFTS.discard(folder)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only if the block succeeds."""
    given = Path(path)
    try:
        if given.exists() and not given.is_file():  # a pipe or a device
            yield given
            return
        with _draft_folder(target := given.resolve()) as folder:
            yield (draft := folder / given.name)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except OSError as error:
        of_another_file = error.filename and ".jaxscore-" not in str(error.filename)
        if isinstance(error, BrokenPipeError) or of_another_file:
            raise
        cause = os.strerror(error.errno) if error.errno else "the write failed"
        raise file_error(os.fspath(path), f"the output cannot be written: {cause}") from None


def _escape_formula(value: object) -> object:
    """Return the value, with an apostrophe in front if a spreadsheet would run it as a formula."""
    if not isinstance(value, str) or not value.startswith(_FORMULA_STARTS):
        return value
    return value if value[0] in "+-" and looks_like_number(value) else f"'{value}"


def write_table(frames: Iterable[pd.DataFrame], path: FilePath) -> None:
    """Write frames with the same columns as one table, in the format that the suffix names."""
    writers = {".xlsx": _write_workbook, ".parquet": _write_parquet}
    with replacing(path) as draft:
        writers.get(Path(path).suffix.lower(), _write_csv)(iter(frames), draft)


def _map_text(frame: pd.DataFrame, convert: Callable[[object], object]) -> pd.DataFrame:
    """Return the frame with `convert` applied to the columns that are not numbers or times."""
    return frame.apply(lambda c: c if c.dtype.kind in "biufmM" else c.map(convert))


def _write_csv(frames: Iterator[pd.DataFrame], path: Path) -> None:
    if path.suffix.lower() in (".zip", ".tar") or ".tar." in path.name:  # These cannot be appended.
        frames = iter([pd.concat(frames)])
    for i, frame in enumerate(frames):
        frame = _map_text(frame, _escape_formula).rename(columns=_escape_formula)
        # Readers end a row at a carriage return, which the writer does not quote by itself.
        cells = chain(frame.columns, *(c for _, c in frame.items() if c.dtype.kind not in "biufmM"))
        quoting = csv.QUOTE_NONNUMERIC if any("\r" in str(cell) for cell in cells) else None
        place = {"header": not i, "mode": "a" if i else "w"}
        frame.to_csv(path, index=False, lineterminator="\n", quoting=quoting, **place)


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> None:
    arrow, parquet = imported("pyarrow", "parquet"), imported("pyarrow.parquet", "parquet")
    tables = (arrow.Table.from_pandas(_map_text(f, str), preserve_index=False) for f in frames)
    first = next(tables)
    with open(path, "wb") as file, parquet.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _write_workbook(frames: Iterator[pd.DataFrame], path: Path) -> None:
    import openpyxl

    sheet = (book := openpyxl.Workbook()).active
    for i, frame in enumerate(frames):
        if sheet.max_row + len(frame) > _MAX_ROWS:
            raise file_error(
                path.name, f"a workbook holds only {_MAX_ROWS:,} rows; use .parquet or .csv"
            )
        for row in chain([] if i else [frame.columns], frame.itertuples(index=False)):
            sheet.append([*map(_cell_value, row)])
    for cell in chain.from_iterable(sheet.rows):
        if cell.data_type in "fe":  # This is text that only looks like a formula or an error.
            cell.data_type = "s"
    # openpyxl's temporary files go beside the draft, so that they are removed with it.
    usual, tempfile.tempdir = tempfile.tempdir, str(path.parent) if path.parent in DRAFTS else None
    try:
        book.save(packed := io.BytesIO())
    finally:
        tempfile.tempdir = usual
    path.write_bytes(packed.getvalue())


def _cell_value(value: object) -> object:
    """Return a value that a workbook holds exactly, None for a missing value, or else text."""
    if pd.isna(value):
        return None
    exact = isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15)
    return value if exact or isinstance(value, pd.Timestamp) else printable(str(value))
