"""The rows that every reader of ensembles returns, and the selection of their columns by name."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.tables.columns import Place, as_float_array, stripped
from jaxscore.io.tables.names import find_name, folded


class Selection(NamedTuple):
    """The names that the user has given for the forecasts, the observations and the labels.

    `member_dim` and `variable_dim` each name a column or a dimension, or give the number of an
    axis.
    """

    observations: Sequence[str]
    members: Sequence[Sequence[str]]  # patterns for each variable
    member_dim: str | None
    variable_dim: str | None
    select: Sequence[str]
    case: Sequence[str]
    by: Sequence[str]

    @property
    def label_words(self) -> set[str]:
        """The folded names of everything that the user has named as a label."""
        names = *self.case, *self.by, self.member_dim, self.variable_dim
        return {folded(name) for name in names if name} - {""}


class Rows(NamedTuple):
    """The forecasts and observations of a file, before its rows are gathered into cases."""

    members: np.ndarray  # (rows, members, variables)
    y: np.ndarray  # (rows, variables)
    variables: list[str]
    labels: dict[str, np.ndarray]
    selection: Selection  # It has the labels' exact names, and says how to gather the rows.
    place: Place
    notices: list[str]
    # For quantiles, there is one level per member, or one per row if `member_dim` is set.
    levels: np.ndarray | None = None


def matches(pattern: str, names: Sequence[str], kind: str) -> list[int]:
    """Return the indices of the names that match `pattern`.

    The pattern is a name, a list such as a,b, a range such as first:last, or a wildcard such as m*.
    """
    if pattern not in names:
        if "," in pattern:
            return [i for part in pattern.split(",") if part for i in matches(part, names, kind)]
        if any(mark in pattern for mark in "*?["):
            for form in (str, str.casefold):
                glob = form(pattern)
                if found := [i for i, n in enumerate(names) if n and fnmatchcase(form(n), glob)]:
                    return found
            return [find_name(pattern, names, kind, loosely=False)]
        if ":" in pattern:
            first, last = sorted(find_name(end, names, kind) for end in pattern.split(":", 1))
            return list(range(first, last + 1))
    return [find_name(pattern, names, kind)]


def select_columns(
    selection: Selection,
    names: Sequence[str],
    kind: str,
    notices: list[str],
    elsewhere: Sequence[str] = (),
) -> tuple[list[int], list[list[int]]]:
    """Return the index in `names` of each variable's observation, and the indices of its members.

    The members are in the same order for every variable. `elsewhere` names observations that are in
    another file, and the first list is then empty.
    """
    if not (selection.members and (selection.observations or elsewhere)):
        raise ValueError(
            f"Name the forecasts with --members, and the observations with --obs or --obs-file. "
            f"The {kind}s are: {', '.join(names[:30])}."
        )
    wanted = () if elsewhere else selection.observations
    observed = [i for name in wanted for i in matches(name, names, kind)]
    groups, variables = selection.members, elsewhere or [names[i] for i in observed]
    if len(groups) == 1 and len(groups[0]) == len(variables) > 1:
        groups = [[pattern] for pattern in groups[0]]
    if len(groups) != len(variables):
        raise ValueError(f"Give --members once per observed {kind}, so {len(variables)} time(s).")
    labels = selection.label_words
    members = []
    for patterns in groups:
        found = dict.fromkeys(i for pattern in patterns for i in matches(pattern, names, kind))
        members.append([i for i in found if i not in observed and folded(names[i]) not in labels])
    if len(counts := {len(own) for own in members}) > 1 or 0 in counts:
        raise ValueError(
            f"--members must give each variable the same number of {kind}s besides --obs, "
            f"not {[len(own) for own in members]}."
        )
    members = _in_same_order(members, names)
    for y, own in zip(variables, members, strict=True):
        shown = [names[i] for i in own]
        shown = shown if len(shown) <= 12 else [*shown[:9], "...", *shown[-2:]]
        notices.append(f"Scoring {y} against {', '.join(shown)}.")
    return observed, members


def _in_same_order(members: list[list[int]], names: Sequence[str]) -> list[list[int]]:
    """Return every variable's members in the same order, if their names reveal it.

    For example, T.gfs and P.gfs are two variables of the member gfs.
    """

    def shared(words: list[str]) -> int:
        return len([*takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False))])

    def distinctive(own: list[int]) -> list[str]:
        words = [names[i] for i in own]
        head, tail = shared(words), shared([word[::-1] for word in words])
        return [word[head : len(word) - tail] for word in words]

    tags = list(map(distinctive, members))
    if any(set(own) != set(tags[0]) or len(set(own)) < len(own) for own in tags):
        return members
    by_tag = (dict(zip(t, own, strict=True)) for t, own in zip(tags, members, strict=True))
    return [[places[tag] for tag in tags[0]] for places in by_tag]


def quantile_levels(name: str | None, labels: np.ndarray) -> np.ndarray | None:
    """Return the labels as quantile levels if `name` says that they are, and otherwise None."""
    if not re.fullmatch("quantiles?|quantilelevels?|percentiles?", folded(name or "")):
        return None
    cells = pd.Series(labels.ravel())
    if labels.dtype.kind not in "iuf":
        cells = cells.astype(str).str.replace(",", ".")
    levels = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if folded(name or "").startswith("percentile") and np.nanmax(levels) > 1:
        levels = levels / 100
    if ((levels <= 0) | (levels >= 1)).any() or np.isnan(levels).all():
        raise ValueError(
            f"The levels in {name} must lie strictly between 0 and 1. "
            "If they are members rather than quantiles, rename it."
        )
    return levels


def rows_of_grid(
    x: list[np.ndarray],
    y: Mapping[str, np.ndarray],
    dims: list[str],
    labels: Mapping[str, np.ndarray],
    selection: Selection,
    source: str,
) -> Rows:
    """Return one row per grid point. Each array in `x` has the grid's axes and then members."""
    grid, each = x[0].shape[:-1], len(x) // len(y)
    x = [a if a.dtype == np.float32 else as_float_array(a, source, "--members") for a in x]
    x = [a.reshape(-1, a.shape[-1]) for a in x]
    if len(x) == 1 and x[0].flags.writeable:  # Keep the stored layout, which avoids a copy.
        members = x[0][..., None]
    else:
        members = np.stack([np.hstack(x[j * each : (j + 1) * each]) for j in range(len(y))], -1)
    observed = np.stack([as_float_array(a, source, name).ravel() for name, a in y.items()], -1)
    case = dict.fromkeys([*(dim for dim in dims if dim != selection.variable_dim), *selection.case])
    flat = {key: np.broadcast_to(stripped(label), grid).ravel() for key, label in labels.items()}
    selection = selection._replace(member_dim=None, case=list(case))
    place = Place("entry", np.arange(len(members)))
    return Rows(members, observed, list(y), flat, selection, place, [])
