"""Gathering rows into cases, and saying which cannot be scored."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._ensemble_rows import Rows
from jaxscore.io._names import find_name
from jaxscore.io._numbers import is_missing
from jaxscore.io._rows import MOST_CELLS
from jaxscore.io._source import fault

_USUAL_CODES = (-999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, 9.969209968386869e36)


class Cases(NamedTuple):
    """`labels` and `skipped` cover every case, and the arrays those whose cause is empty."""

    members: np.ndarray
    y: np.ndarray
    variables: list[str]
    labels: pd.DataFrame
    skipped: np.ndarray
    notices: list[str]
    levels: np.ndarray | None  # of quantiles, in place of members
    lacks_members: bool = False  # whether a case that is scored has a NaN member


def cases_of(rows: Rows, source: str, missing: list[float], omit_nan: bool, fewest: int) -> Cases:
    if not rows.members.size:
        raise fault(source, "there are no cases")
    rows = _without_codes(rows, source, missing)
    if rows.selection.member_dim or rows.selection.variable_dim:
        cases = _gathered(rows, source)
    elif rows.selection.select:
        raise ValueError("--select picks values of --variable-dim, so give that too.")
    else:
        labels = pd.DataFrame(
            rows.labels if rows.selection.case else dict([rows.place]) | rows.labels
        )
        none = np.full(len(rows.y), "", object)
        cases = Cases(rows.members, rows.y, rows.variables, labels, none, rows.notices, rows.levels)
    count = cases.members.shape[1]
    present = np.broadcast_to(count, len(cases.y))
    if np.isnan(cases.members.min()):  # which is far quicker than counting
        present = (~np.isnan(cases.members).any(2)).sum(1)
    few = present < (1 if cases.levels is not None else fewest if omit_nan else count)
    reason = "too few members" if omit_nan else "a missing member (see --omit-nan)"
    faults: dict[str, Any] = {"no quantiles" if cases.levels is not None else reason: few}
    if cases.levels is not None:
        falling = cases.members < np.fmax.accumulate(cases.members, 1)
        faults["quantiles that fall as the level rises"] = falling.any((1, 2))
    faults["a missing observation"] = np.isnan(cases.y).any(1)
    skipped = np.any([*faults.values()], 0)
    cases = cases._replace(lacks_members=bool(((present < count) & ~skipped).any()))
    if not skipped.any():
        return cases
    places = np.flatnonzero(cases.skipped == "")
    for cause, holds in faults.items():
        cases.skipped[places[holds]] = cause
    return cases._replace(members=cases.members[~skipped], y=cases.y[~skipped])


def _without_codes(rows: Rows, source: str, missing: list[float]) -> Rows:
    word, numbers = rows.place
    for values in (rows.y, rows.members):
        for code in missing:  # a float32 file holds the code as it was rounded
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
        if np.isnan(ends := np.array([values.min(), values.max()])).any():
            ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
        if np.isinf(ends).any():
            place = numbers[np.argwhere(np.isinf(values))[0, 0]]
            raise fault(source, f"{word} {place} holds an infinite value")
        for code in np.intersect1d(
            ends.clip(-1e38, 1e38).astype(np.float32), np.array(_USUAL_CODES, np.float32)
        ):
            rows.notices.append(
                f"{code} is scored as a value. If it marks a missing one, pass --missing={code}."
            )
    return rows


def _codes(rows: Rows, key: str | None) -> tuple[np.ndarray, list[str]]:
    if key is None:
        return np.zeros(len(rows.y), int), [""]
    codes, values = pd.factorize(rows.labels[key], use_na_sentinel=False)
    return codes, list(map(str, values))


def _members(rows: Rows, case: np.ndarray) -> tuple[np.ndarray, int, np.ndarray | None]:
    """Each row's member, or -1 if it holds no forecast; their count; and any quantiles' levels."""
    if rows.selection.member_dim is None:
        return np.zeros(len(case), int), 1, rows.levels
    if rows.levels is not None:
        member, levels = pd.factorize(rows.levels.round(9), sort=True)
        return member, len(levels), levels
    member, names = _codes(rows, rows.selection.member_dim)
    unnamed = np.array([*map(is_missing, names)])[member]
    real = ~(unnamed & np.isnan(rows.members).all((1, 2)))
    member[real], member[~real] = pd.factorize(member[real])[0], -1
    if not real.any():
        return member, 1, None
    within = pd.Series(member[real]).groupby(case[real]).rank(method="dense").to_numpy(int)
    if member.max() + 1 > 1.5 * within.max():  # they are numbered on from case to case
        member[real] = within - 1
    return member, member.max() + 1, None


def _selected_variables(rows: Rows) -> tuple[np.ndarray, list[str]]:
    """Each row's variable, or -1 if it is not selected, and the variables' names."""
    variable, names = _codes(rows, kind := rows.selection.variable_dim)
    if not (select := rows.selection.select):
        return variable, names
    wanted = [part for name in select for part in ([name] if name in names else name.split(","))]
    places = list(dict.fromkeys(find_name(name, names, kind or "variable") for name in wanted))
    return pd.Index(places).get_indexer(variable), [names[i] for i in places]


def _first_rows(
    rows: Rows, source: str, used: np.ndarray, key: np.ndarray, what: str, *columns: np.ndarray
) -> np.ndarray:
    """The first used row of each key. Later ones must repeat its `columns`."""
    word, numbers = rows.place
    _, first, group = np.unique(key[used], return_index=True, return_inverse=True)
    earlier = used[first][group]
    later, earlier = used[earlier != used], earlier[earlier != used]
    for a, b in ((column[later], column[earlier]) for column in columns):
        differs = (a != b) & ~(pd.isna(a) & pd.isna(b))
        for i in np.argwhere(differs)[:1, 0]:
            raise fault(source, f"{word}s {numbers[earlier[i]]} and {numbers[later[i]]} {what}")
    return used[first]


def _gathered(rows: Rows, source: str) -> Cases:
    """Rows that share their case's labels are its variables, or its members, or both."""
    selection = rows.selection
    if not selection.case and rows.place.word != "entry":
        raise ValueError("Say which rows belong together: --case names the columns they share.")
    variable, names = _selected_variables(rows)
    labels = pd.DataFrame({key: rows.labels[key] for key in (*selection.case, *selection.by)})
    case = np.zeros(len(variable), int)
    if selection.case:
        case = labels.groupby(list(selection.case), sort=False, dropna=False).ngroup().to_numpy()
    used, (member, count, levels) = np.flatnonzero(variable >= 0), _members(rows, case)

    first_rows = partial(_first_rows, rows, source, used)
    slot = case * len(names) + variable
    hint = "name more columns in --case"
    given, clash = used[member[used] >= 0], f"give one case different members; {hint}"
    filled = _first_rows(rows, source, given, slot * count + member, clash, rows.members)
    observed = first_rows(slot, f"give one case different observations; {hint}", rows.y)
    leading = first_rows(
        case, "put one case in two groups of --by", *(rows.labels[k] for k in selection.by)
    )
    if len(filled) < len(given):
        rows.notices.append(f"Merged {len(given) - len(filled):,} row(s) that repeat another.")
    first = np.unique(case, return_index=True)[1]
    first[case[leading]] = leading
    whole = np.bincount(case[observed], minlength=len(first)) == len(names)
    if not whole.any():
        raise fault(
            source,
            f"no case has all {len(names):,} values of {selection.variable_dim}; "
            "choose some with --select",
        )
    shape = whole.sum(), count, rows.members.shape[1], len(names), rows.y.shape[1]
    if np.prod(shape, dtype=float) > MOST_CELLS:
        raise fault(source, f"{selection.member_dim} has {count:,} values, too many to be members")
    x, filled = np.full(shape, np.nan), filled[whole[case[filled]]]
    kept_case = (whole.cumsum() - 1)[case[filled]]
    x[kept_case, member[filled], :, variable[filled]] = rows.members[filled]
    y = rows.y[observed[whole[case[observed]]]].reshape(len(x), -1)
    variables = [f"{name} {own}".strip() for name in names for own in rows.variables]
    skipped = np.where(whole, "", f"a missing {selection.variable_dim}").astype(object)
    labels = labels.iloc[first].reset_index(drop=True).reindex(range(len(first)))
    return Cases(
        x.reshape(len(x), -1, y.shape[1]), y, variables, labels, skipped, rows.notices, levels
    )
