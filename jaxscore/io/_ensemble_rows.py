"""Ensembles as rows, and the names that pick their columns."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._columns import Place, floats_in, stripped
from jaxscore.io._names import find_name, folded


class Selection(NamedTuple):
    """What the user has named. A `_dim` is a column, a dimension, or an axis's number."""

    observations: Sequence[str]
    members: Sequence[Sequence[str]]  # patterns for each variable
    member_dim: str | None
    variable_dim: str | None
    select: Sequence[str]
    case: Sequence[str]
    by: Sequence[str]

    @property
    def label_words(self) -> set[str]:
        """The folded names of all that is named as a label."""
        names = *self.case, *self.by, self.member_dim, self.variable_dim
        return {folded(name) for name in names if name} - {""}


class Rows(NamedTuple):
    members: np.ndarray  # (rows, members, variables)
    y: np.ndarray  # (rows, variables)
    variables: list[str]
    labels: dict[str, np.ndarray]
    selection: Selection  # with the labels' exact names, and only the grouping still to do
    place: Place
    notices: list[str]
    levels: np.ndarray | None = None  # of quantiles: one a member, or beside `member_dim` a row


def matches(pattern: str, names: Sequence[str], kind: str) -> list[int]:
    """A name, a list such as a,b, a range such as first:last, or a pattern such as m*."""
    if pattern not in names:
        if "," in pattern:
            return [i for part in pattern.split(",") if part for i in matches(part, names, kind)]
        if any(mark in pattern for mark in "*?["):
            for form in (str, str.casefold):
                if found := [
                    i for i, n in enumerate(names) if n and fnmatchcase(form(n), form(pattern))
                ]:
                    return found
            return [find_name(pattern, names, kind, loosely=False)]
        if ":" in pattern:
            first, last = sorted(find_name(end, names, kind) for end in pattern.split(":", 1))
            return list(range(first, last + 1))
    return [find_name(pattern, names, kind)]


def chosen(
    selection: Selection,
    names: Sequence[str],
    kind: str,
    notices: list[str],
    elsewhere: Sequence[str] = (),
) -> tuple[list[int], list[list[int]]]:
    """The place of each variable's observation, and those of its members in one order.

    Observations that lie `elsewhere` have no place here.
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
        raise ValueError(
            f"Give --members once for each of the {len(variables)} observed {kind}(s)."
        )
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
    members = _in_one_order(members, names)
    for y, own in zip(variables, members, strict=True):
        shown = [names[i] for i in own]
        shown = shown if len(shown) <= 12 else [*shown[:9], "...", *shown[-2:]]
        notices.append(f"Scoring {y} against {', '.join(shown)}.")
    return observed, members


def _in_one_order(members: list[list[int]], names: Sequence[str]) -> list[list[int]]:
    """Where names such as T.gfs and P.gfs show which columns are one member, they decide."""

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
    """The labels as numbers, if by its name and values this lists quantiles rather than members."""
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
            f"The levels in {name} must lie strictly between 0 and 1. If they are "
            f"members, rename it."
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
    """A row for each point of the grid. Each of `x` has the grid's axes, and then members."""
    grid, each = x[0].shape[:-1], len(x) // len(y)
    x = [a if a.dtype == np.float32 else floats_in(a, source, "--members") for a in x]
    x = [a.reshape(-1, a.shape[-1]) for a in x]
    if len(x) == 1 and x[0].flags.writeable:  # as it was stored, with no copy
        members = x[0][..., None]
    else:
        members = np.stack([np.hstack(x[j * each : (j + 1) * each]) for j in range(len(y))], -1)
    observed = np.stack([floats_in(a, source, name).ravel() for name, a in y.items()], -1)
    case = dict.fromkeys([*(dim for dim in dims if dim != selection.variable_dim), *selection.case])
    flat = {key: np.broadcast_to(stripped(label), grid).ravel() for key, label in labels.items()}
    selection = selection._replace(member_dim=None, case=list(case))
    place = Place("entry", np.arange(len(members)))
    return Rows(members, observed, list(y), flat, selection, place, [])
