"""Stacking the rows of several tables, with a label for each column that is not a value."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Request, Source
from jaxscore.io.archives.labels import Label, standard_word
from jaxscore.io.archives.roles import agreed_role
from jaxscore.io.archives.selection import named_by
from jaxscore.io.tables.batches import Batch, read_batches
from jaxscore.io.tables.columns import Columns, encoded, frame_columns
from jaxscore.io.tables.dated import is_date_name
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.source import Dialect, file_error

_Encoded = tuple[np.ndarray, np.ndarray]


class Values(NamedTuple):
    """The columns of one table that hold values."""

    observed: list[int]  # one per variable
    members: list[list[int]]  # for each variable
    levels: np.ndarray | None = None  # of the members' columns, if those are quantiles


@dataclass(frozen=True)
class Rows:
    """The rows of one or more tables."""

    labels: dict[str, Label]
    x: np.ndarray  # (rows, columns, variables), padded with NaN
    y: np.ndarray  # (rows, variables), with no variables if the observations are elsewhere
    levels: np.ndarray | None  # of the columns of `x`, if those are quantiles
    file: np.ndarray  # each row's index in `files`
    lines: np.ndarray
    files: pd.DataFrame  # each file's path, model, word for a line, and number of columns in `x`
    columns: dict[str, str]  # the roles of the columns that are not labels
    chosen: list[tuple[list[str], list[list[str]]]]  # each table's observed and forecast columns
    notices: list[str]

    def at(self, rows: np.ndarray) -> "Rows":
        """Return only these rows."""
        labels = {name: label.at_rows(rows) for name, label in self.labels.items()}
        x, y, file, lines = (a[rows] for a in (self.x, self.y, self.file, self.lines))
        return replace(self, labels=labels, x=x, y=y, file=file, lines=lines)

    def locate(self, row: int) -> str:
        """Return the file and the line of a row."""
        file = self.files.iloc[self.file[row]]
        return f"{file.path}, {file.word} {self.lines[row]}"

    def clash(self, pair: Iterable[int], what: str) -> ValueError:
        """Return an error which says that two rows do `what`."""
        first, second = pair
        if self.file[first] != self.file[second]:
            return file_error(self.locate(first), f"it and {self.locate(second)} {what}")
        file = self.files.iloc[self.file[first]]
        lines = f"{self.lines[first]} and {self.lines[second]}"
        return file_error(file.path, f"{file.word}s {lines} {what}")

    def where(self, conditions: Mapping[str, Sequence[object]]) -> "Rows":
        """Return the rows whose labels have the wanted values, ignoring labels that are absent."""
        rows = self
        for pattern, wanted in conditions.items():
            for name in named_by(pattern, list(rows.labels)):
                rows = rows.at(rows.labels[name].places_of(wanted))
        return rows


def partition_of(path: str | Path) -> dict[str, str]:
    """Return the columns that the nearest folders give, as in target=deaths/part-0.parquet."""
    found = dict[str, str]()
    for folder in Path(path).parents:
        if pair := re.fullmatch(r"(\w+)=(.*)", folder.name):
            found = {pair[1]: unquote(pair[2]).replace("__HIVE_DEFAULT_PARTITION__", "")} | found
        elif found:
            break
    return found


def _label_columns(
    columns: Columns, values: Values, request: Request, shared: Collection[str] | None
) -> list[int]:
    """Return the columns that may be labels, leaving out measurements that nobody has named."""
    taken, named = {*values.observed, *np.ravel(values.members).tolist()}, request.label_words

    def is_label(j: int, name: str) -> bool:
        if j in taken:  # Cases may be grouped by their observation.
            return shared is not None and j in values.observed and folded(name) in named
        if standard_word(name) in (*(shared or ()), "lat", "lon"):
            return True
        if folded(name) in named or agreed_role(name) or is_date_name(name):
            return True
        try:
            codes, distinct = columns.labels(j)
        except (ValueError, TypeError):  # It holds lists, or formulas that were never calculated.
            return False
        sample = distinct[: codes[:200].max() + 1]
        is_varied = shared is not None and len(sample) >= 150
        return not (is_varied and all(re.fullmatch(r"-?\d*[.,]\d+", str(a)) for a in sample))

    names = enumerate(columns.names)
    return [j for j, n in names if n and n[:2] != "__" and is_label(j, n)]


def read_rows(
    sources: Mapping[str, Source],
    choose: Callable[[list[str]], Values],
    request: Request,
    shared: Collection[str] | None,
) -> Rows:
    """Return the rows of every source's tables. `choose` picks the columns of values.

    A column that some tables lack is empty there. `shared` has the standard words of columns that
    must be read as labels. If it is None, they all must.
    """

    def plan(columns: Columns) -> tuple[Values, list[int]]:
        try:
            values = choose(columns.names)
        except ValueError as error:
            raise file_error(columns.source, str(error).rstrip(".")) from None
        return values, _label_columns(columns, values, request, shared)

    def to_parse(columns: Columns) -> tuple[list[int], list[int]]:
        values, labels = plan(columns)
        return [*values.observed, *np.ravel(values.members).tolist()], labels

    labels = dict[str, dict[int, _Encoded]]()
    xs = list[np.ndarray]()
    ys, levels, lines, files, chosen, writers = [], [], [], [], [], []
    columns_roles, notices, spelling = dict[str, str](), list[str](), dict[str, str]()
    for writer, (model, source) in enumerate(sources.items()):
        for columns, paths, lengths, head in _batches(model, source, request.dialect, to_parse):
            if not sum(lengths):
                raise file_error(columns.source, "there are no cases")
            (values, label_columns), names = plan(head), columns.names
            found = {names[j]: columns.labels(j) for j in label_columns}
            if len(found) < len(label_columns):
                twice = next(name for name in found if names.count(name) > 1)
                notices.append(f"{columns.source}: only the last column named {twice} is read.")
            partitions = [partition_of(path) for path in paths]
            for name in dict.fromkeys(key for own in partitions for key in own if key not in found):
                codes, distinct = encoded(np.array([own.get(name, "") for own in partitions]))
                found[name] = np.repeat(codes, lengths), distinct
            for name, pair in found.items():  # Tables may differ in a name's case and spacing.
                usual = spelling.setdefault(folded(name) or name, name)
                labels.setdefault(name if usual in found else usual, {})[len(xs)] = pair
            count, order = sum(lengths), np.transpose(values.members).ravel().tolist()
            x = columns.numbers(order) if order else np.empty((count, 0))
            xs.append(x.reshape(count, *np.shape(values.members or np.empty((0, 0)))[::-1]))
            ys.append(columns.numbers(values.observed) if values.observed else x[:, :0])
            levels.append(values.levels)
            lines.append(columns.place.numbers)
            writers.append(writer)
            word, width = columns.place.word, xs[-1].shape[1]
            files += [(path, model, word, width, n) for path, n in zip(paths, lengths, strict=True)]
            observed = [names[i] for i in values.observed]
            members = [[names[i] for i in own] for own in values.members]
            chosen.append((observed, members))
            columns_roles |= {
                n: "description" for n in names if n and n[:2] != "__" and n not in found
            }
            columns_roles |= {n: "value" for own in members for n in own}
            columns_roles |= dict.fromkeys(observed, "observation")
            notices += columns.notices
    table = pd.DataFrame(files, columns=["path", "model", "word", "width", "length"])
    file = np.repeat(np.arange(len(table), dtype=np.int32), table.length)
    sizes = [len(own) for own in xs]
    x, all_levels = _stacked_values(xs, levels)
    rows = Rows(
        {},
        x,
        np.vstack(ys),
        all_levels,
        file,
        np.hstack(lines),
        table,
        columns_roles,
        chosen,
        notices,
    )
    for name in list(labels):
        rows.labels[name] = _stacked_label(name, labels.pop(name), sizes, writers, rows.locate)
    return rows


def _batches(
    name: str,
    source: Source,
    dialect: Dialect,
    plan: Callable[[Columns], tuple[list[int], list[int]]],
) -> Iterator[Batch]:
    if isinstance(source, pd.DataFrame):
        columns = frame_columns(source, name)
        return iter([Batch(columns, [name], [len(source)], columns)])
    assert isinstance(source, Sequence)
    return read_batches(source, dialect, plan)


def _stacked_values(
    xs: list[np.ndarray], levels: list[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the tables' values as one array, and the levels of its columns if it has any."""
    given = [own for own in levels if own is not None]
    if given and len(given) < len(levels):
        raise ValueError("Some tables have columns of quantiles, and others of members.")
    if len({x.shape[2] for x in xs}) > 1:
        raise ValueError("The tables have different numbers of variables; name them with --obs.")
    union = np.unique(np.hstack(given)) if given else None
    if union is None and not xs[1:]:
        return np.ascontiguousarray(xs[0]), None
    width = max(x.shape[1] for x in xs) if union is None else len(union)
    stacked, end = np.full((sum(map(len, xs)), width, xs[0].shape[2]), np.nan), 0
    for x, own in zip(xs, levels, strict=True):
        columns = slice(x.shape[1]) if union is None or own is None else union.searchsorted(own)
        stacked[end : (end := end + len(x)), columns] = x
    return stacked, union


def _stacked_label(
    name: str,
    parts: Mapping[int, _Encoded],
    sizes: list[int],
    writers: list[int],
    locate: Callable[[int], str],
) -> Label:
    """Return one label for all the tables, given its codes and values in those that have it."""
    empty = np.array([""], object)
    pairs = [parts.get(k) or (np.zeros(size, np.int32), empty) for k, size in enumerate(sizes)]
    if len({values.dtype for _, values in pairs}) > 1:
        pairs = [(c, np.where(pd.isna(v), "", v.astype(str)).astype(object)) for c, v in pairs]
    codes, values, owners = list[np.ndarray](), list[np.ndarray](), list[int]()
    for writer, numbers in groupby(range(len(pairs)), writers.__getitem__):
        own = [pairs[k] for k in numbers]
        every = np.hstack([part for _, part in own])
        merged, distinct = encoded(every) if own[1:] else (np.arange(len(every), dtype="i4"), every)
        ends = np.cumsum([len(part) for _, part in own])[:-1]
        maps = np.split(merged + len(owners), ends)
        codes += (places[old] for places, (old, _) in zip(maps, own, strict=True))
        values.append(distinct)
        owners += [writer] * len(distinct)
    stacked = np.hstack(codes)

    def place_of(value: int) -> str:
        return locate(int((stacked == value).argmax()))

    return Label(name, stacked, np.hstack(values), np.array(owners), place_of)
