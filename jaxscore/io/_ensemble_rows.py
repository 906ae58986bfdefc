"""Ensembles as rows, and the names that pick their columns."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from jaxscore.io._table import find_name, folded


class Selection(NamedTuple):
    """What the user has named. A `_dim` is a column, a dimension, or an axis's number."""

    observations: Sequence[str]
    members: Sequence[Sequence[str]]  # patterns for each variable
    member_dim: str | None
    variable_dim: str | None
    select: Sequence[str]
    case: Sequence[str]
    by: Sequence[str]


class Rows(NamedTuple):
    members: np.ndarray  # (rows, members, variables)
    y: np.ndarray  # (rows, variables)
    variables: list[str]
    labels: dict[str, np.ndarray]
    selection: Selection  # with the labels' exact names, and only the grouping still to do
    place: tuple[str, np.ndarray]  # the word for a row, and each row's number
    notices: list[str]


def _matches(pattern: str, names: Sequence[str], kind: str) -> list[int]:
    """A name, a list such as a,b, a range such as first:last, or a pattern such as m*."""
    if pattern not in names:
        if "," in pattern:
            return [i for part in pattern.split(",") if part for i in _matches(part, names, kind)]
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
    selection: Selection, names: Sequence[str], kind: str, notices: list[str]
) -> tuple[list[int], list[list[int]]]:
    """The place of each variable's observation, and those of its members in one order."""
    observed = [i for name in selection.observations for i in _matches(name, names, kind)]
    groups = selection.members
    if len(groups) == 1 and len(groups[0]) == len(observed) > 1:
        groups = [[pattern] for pattern in groups[0]]
    if len(groups) != len(observed):
        raise ValueError(f"Give --members once for each of the {len(observed)} observed {kind}(s).")
    keys = {
        folded(key)
        for key in (
            *selection.case,
            *selection.by,
            selection.member_dim or "",
            selection.variable_dim or "",
        )
    }
    members = []
    for patterns in groups:
        found = dict.fromkeys(i for pattern in patterns for i in _matches(pattern, names, kind))
        members.append(
            [i for i in found if i not in observed and folded(names[i]) not in keys - {""}]
        )
    if len(counts := {len(own) for own in members}) > 1 or 0 in counts:
        raise ValueError(
            f"--members must give each variable the same number of {kind}s besides --obs, "
            f"not {[len(own) for own in members]}."
        )
    members = _in_one_order(members, names)
    for y, own in zip(observed, members, strict=True):
        shown = [names[i] for i in own]
        shown = shown if len(shown) <= 12 else [*shown[:9], "...", *shown[-2:]]
        notices.append(f"Scoring {names[y]} against {', '.join(shown)}.")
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


def from_columns(
    selection: Selection,
    names: Sequence[str],
    numbers: Callable[[list[int]], np.ndarray],
    text: Callable[[int], np.ndarray],
    place: tuple[str, np.ndarray],
    notices: list[str],
) -> Rows:
    observed, members = chosen(selection, names, "column", notices)

    def exact(name: str) -> str:
        return names[find_name(name, names)]

    selection = selection._replace(
        member_dim=selection.member_dim and exact(selection.member_dim),
        variable_dim=selection.variable_dim and exact(selection.variable_dim),
        case=list(map(exact, selection.case)),
        by=list(map(exact, selection.by)),
    )
    keys = filter(
        None, (*selection.case, *selection.by, selection.member_dim, selection.variable_dim)
    )
    labels = {key: text(list(names).index(key)) for key in keys}
    x = numbers(np.transpose(members).ravel().tolist()).reshape(-1, len(members[0]), len(members))
    return Rows(
        x, numbers(observed), [names[i] for i in observed], labels, selection, place, notices
    )
