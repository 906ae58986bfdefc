"""Selecting the columns or variables that hold the forecasts and the observations."""

import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile

import numpy as np

from jaxscore.io.tables.names import find_name, folded, split_lists

USUAL_OBSERVATIONS = (
    "oraclevalue", "observation", "observed", "truevalue", "obs", "truth", "actual",
)  # fmt: skip
USUAL_FORECASTS = ("value", "predicted", "prediction", "forecast")
_LEVEL_IN_NAME = re.compile(
    r"(?i)(?:^|(?<![a-z])(?P<word>q|p|quantile|percentile)|(?<![a-z\d]))[-_ .]?"
    r"(?<![\d,])(?P<number>\d+(?:[.,]\d+)?) ?(?P<percent>%)?$"
)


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


def named_by(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names that match a pattern, which may be none."""
    try:
        return [names[i] for i in matches(pattern, names, "")]
    except ValueError:
        return []


def usual_name(names: Sequence[str], words: Sequence[str]) -> list[str]:
    """Return the one name that is the earliest of these folded words, or else no name."""
    return [name for word in words for name in names if folded(name) == word][:1]


def select_columns(
    observations: Sequence[str],
    groups: Sequence[Sequence[str]],
    labels: Collection[str],
    names: Sequence[str],
    kind: str,
    elsewhere: Sequence[str] = (),
) -> tuple[list[int], list[list[int]]]:
    """Return the index in `names` of each variable's observation, and the indices of its members.

    `groups` has patterns for each variable, which never match the folded names in `labels`. The
    members are in the same order for every variable. `elsewhere` names observations that are in
    another file, and the first list is then empty.
    """
    observations = observations or usual_name(names, USUAL_OBSERVATIONS)
    if not (groups and (observations or elsewhere)):
        raise ValueError(
            f"Name the forecasts with --members, and the observations with --obs or --obs-file. "
            f"The {kind}s are: {', '.join(names[:30])}."
        )
    wanted = () if elsewhere else observations
    observed = [i for name in wanted for i in matches(name, names, kind)]
    variables = elsewhere or [names[i] for i in observed]
    if len(groups) == 1 and len(groups[0]) == len(variables) > 1:
        groups = [[pattern] for pattern in groups[0]]
    if len(groups) != len(variables):
        raise ValueError(f"Give --members once per observed {kind}, so {len(variables)} time(s).")
    members = []
    for patterns in groups:
        found = dict.fromkeys(i for pattern in patterns for i in matches(pattern, names, kind))
        members.append([i for i in found if i not in observed and folded(names[i]) not in labels])
    if len(counts := {len(own) for own in members}) > 1 or 0 in counts:
        raise ValueError(
            f"--members must give each variable the same number of {kind}s besides --obs, "
            f"not {[len(own) for own in members]}."
        )
    return observed, _in_same_order(members, names)


def scoring_notices(variables: Sequence[str], members: Sequence[Sequence[str]]) -> list[str]:
    """Return a sentence per variable that says which columns are scored against which."""
    shown = (own if len(own) <= 12 else [*own[:9], "...", *own[-2:]] for own in members)
    return [f"Scoring {y} against {', '.join(x)}." for y, x in zip(variables, shown, strict=True)]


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


def level_names(names: Sequence[str]) -> list[str]:
    """Return the names that together read as quantile levels, which may be none."""
    found = [name for name in names if _LEVEL_IN_NAME.search(name)]
    for own in (found, [name for name in found if _LEVEL_IN_NAME.fullmatch(name)]):
        if own and levels_in_names(own) is not None:
            return own
    return []


def levels_in_names(names: Sequence[str], are_levels: bool = False) -> np.ndarray | None:
    """Return the quantile levels in names such as q0.1, p90 or 2.5%, or None if there are none.

    Members are often numbered too. So fractions must follow q or p, or be symmetric about one half.
    Whole numbers must do both, and must not be consecutive. With `are_levels`, any numbers count.
    """
    found = [one for one in map(_LEVEL_IN_NAME.search, names) if one]
    if are_levels:
        found = [one for name in names if (one := re.search(r"(?P<number>\d[\d.,]*)\D*$", name))]
    if len(found) < len(names):
        return None
    texts = [one["number"].replace(",", ".") for one in found]
    numbers = np.array(texts, float)
    if numbers.max() <= 1 and (numbers % 1).any() and not any("%" in name for name in names):
        is_named = are_levels or all(one["word"] for one in found)
        if not (is_named or np.allclose(np.sort(numbers) + np.sort(numbers)[::-1], 1)):
            return None
        levels = numbers
    elif (
        are_levels
        or all(one["percent"] for one in found)
        or (all(one["word"] for one in found) and _are_symmetric_percentiles(numbers))
    ):
        levels = numbers / (1000 if numbers.max() > 100 else 100)
    else:
        return None
    return levels.round(9) if levels.max() <= 1 and len(set(levels)) == len(levels) else None


def _are_symmetric_percentiles(numbers: np.ndarray) -> bool:
    ordered = np.sort(numbers)
    is_symmetric = set(ordered + ordered[::-1]) in ({100}, {1000})
    return is_symmetric and bool((np.diff(ordered) != 1).any())


def selected(select: Sequence[str], names: Sequence[str], kind: str) -> list[int]:
    """Return the places among `names` of the variables to score, which by default are all."""
    wanted = split_lists(select, names)
    places = dict.fromkeys(find_name(name, names, kind) for name in wanted)
    return list(places or range(len(names)))
