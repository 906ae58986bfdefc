"""Gathering rows into cases, and finding the cases that cannot be scored."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.ensemble_rows import Rows
from jaxscore.io.tables.names import find_name, split_lists
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.rows import MAX_CELLS
from jaxscore.io.tables.source import file_error

_USUAL_CODES = (-999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, 9.969209968386869e36)


class Cases(NamedTuple):
    """The cases of one model. The arrays `members` and `y` hold only those that can be scored.

    `labels` and `skipped` have one entry for every case. `skipped` gives the reason why the case
    cannot be scored, and is empty text if it can.
    """

    members: np.ndarray  # (cases, members, variables)
    y: np.ndarray  # (cases, variables)
    variables: list[str]
    labels: pd.DataFrame
    skipped: np.ndarray
    notices: list[str]
    levels: np.ndarray | None  # the quantile levels, if `members` holds quantiles
    lacks_members: bool = False  # whether a case that is scored has a NaN member


def cases_of(rows: Rows, source: str, missing: list[float], omit_nan: bool, fewest: int) -> Cases:
    """Gather the rows into cases, and mark the cases that cannot be scored.

    The numbers in `missing` mark missing values. With `omit_nan`, a case may lack members as long
    as `fewest` of them remain.
    """
    if not rows.members.size:
        raise file_error(source, "there are no cases")
    rows = _without_codes(rows, source, missing)
    if rows.selection.member_dim or rows.selection.variable_dim:
        cases = _gathered(rows, source)
    elif rows.selection.select:
        raise ValueError("--select picks values of --variable-dim, so give that too.")
    else:
        labels = pd.DataFrame(({} if rows.selection.case else dict([rows.place])) | rows.labels)
        none = np.full(len(rows.y), "", object)
        cases = Cases(rows.members, rows.y, rows.variables, labels, none, rows.notices, rows.levels)
    count = cases.members.shape[1]
    present = np.broadcast_to(count, len(cases.y))
    if np.isnan(cases.members.min()):  # This test is far quicker than counting.
        present = (~np.isnan(cases.members).any(2)).sum(1)
    few = present < (1 if cases.levels is not None else fewest if omit_nan else count)
    reason = "too few members" if omit_nan else "a missing member (see --omit-nan)"
    causes: dict[str, np.ndarray | np.bool] = {
        "no quantiles" if cases.levels is not None else reason: few
    }
    if cases.levels is not None:
        falling = cases.members < np.fmax.accumulate(cases.members, 1)
        causes["quantiles that fall as the level rises"] = falling.any((1, 2))
    causes["a missing observation"] = np.isnan(cases.y).any(1)
    skipped = np.any([*causes.values()], 0)
    cases = cases._replace(lacks_members=bool(((present < count) & ~skipped).any()))
    if not skipped.any():
        return cases
    places = np.flatnonzero(cases.skipped == "")
    for cause, holds in causes.items():
        cases.skipped[places[holds]] = cause
    return cases._replace(members=cases.members[~skipped], y=cases.y[~skipped])


def _without_codes(rows: Rows, source: str, missing: list[float]) -> Rows:
    """Replace the numbers in `missing` by NaN in place, and report any others like them."""
    word, numbers = rows.place
    for values in (rows.y, rows.members):
        for code in missing:  # A float32 file holds the code after rounding.
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
        if np.isnan(ends := np.array([values.min(), values.max()])).any():
            ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
        if np.isinf(ends).any():
            place = numbers[np.argwhere(np.isinf(values))[0, 0]]
            raise file_error(source, f"{word} {place} holds an infinite value")
        extremes = ends.clip(-1e38, 1e38).astype(np.float32)
        for code in np.intersect1d(extremes, np.array(_USUAL_CODES, np.float32)):
            advice = f"If it marks a missing one, pass --missing={code}."
            rows.notices.append(f"{code} is scored as a value. {advice}")
    return rows


def _codes(rows: Rows, key: str | None) -> tuple[np.ndarray, list[str]]:
    """Return a number for each row's value of the label `key`, and the distinct values as text."""
    if key is None:
        return np.zeros(len(rows.y), int), [""]
    codes, values = pd.factorize(rows.labels[key], use_na_sentinel=False)
    return codes, list(map(str, values))


def _members(rows: Rows, case: np.ndarray) -> tuple[np.ndarray, int, np.ndarray | None]:
    """Return each row's member number, the number of members, and any quantile levels.

    A row that holds no forecast has the member number -1.
    """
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
    if member.max() + 1 > 1.5 * within.max():  # The numbering runs on from one case to the next.
        member[real] = within - 1
    return member, member.max() + 1, None


def _selected_variables(rows: Rows) -> tuple[np.ndarray, list[str]]:
    """Return each row's variable number, or -1 if it is not selected, and the variables' names."""
    variable, names = _codes(rows, kind := rows.selection.variable_dim)
    if not (select := rows.selection.select):
        return variable, names
    wanted = split_lists(select, names)
    places = list(dict.fromkeys(find_name(name, names, kind or "variable") for name in wanted))
    return pd.Index(places).get_indexer(variable), [names[i] for i in places]


def _first_rows(
    rows: Rows, source: str, used: np.ndarray, key: np.ndarray, what: str, *columns: np.ndarray
) -> np.ndarray:
    """Return the first of the `used` rows for each key.

    A later row with the same key must have the same values in `columns`. If it does not, the error
    names both rows and ends with `what`.
    """
    word, numbers = rows.place
    _, first, group = np.unique(key[used], return_index=True, return_inverse=True)
    earlier = used[first][group]
    later, earlier = used[earlier != used], earlier[earlier != used]
    for a, b in ((column[later], column[earlier]) for column in columns):
        differs = (a != b) & ~(pd.isna(a) & pd.isna(b))
        for i in np.argwhere(differs)[:1, 0]:
            raise file_error(
                source, f"{word}s {numbers[earlier[i]]} and {numbers[later[i]]} {what}"
            )
    return used[first]


def _gathered(rows: Rows, source: str) -> Cases:
    """Return the cases of a file in which a case has one row per variable, per member, or both."""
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
    groups = [rows.labels[key] for key in selection.by]
    leading = first_rows(case, "put one case in two groups of --by", *groups)
    if len(filled) < len(given):
        rows.notices.append(f"Merged {len(given) - len(filled):,} row(s) that repeat another.")
    first = np.unique(case, return_index=True)[1]
    first[case[leading]] = leading
    whole = np.bincount(case[observed], minlength=len(first)) == len(names)
    if not whole.any():
        cause = f"no case has all {len(names):,} values of {selection.variable_dim}"
        raise file_error(source, f"{cause}; choose some with --select")
    shape = whole.sum(), count, rows.members.shape[1], len(names), rows.y.shape[1]
    if np.prod(shape, dtype=float) > MAX_CELLS:
        raise file_error(
            source, f"{selection.member_dim} has {count:,} values, too many to be members"
        )
    x, filled = np.full(shape, np.nan), filled[whole[case[filled]]]
    kept_case = (whole.cumsum() - 1)[case[filled]]
    x[kept_case, member[filled], :, variable[filled]] = rows.members[filled]
    y = rows.y[observed[whole[case[observed]]]].reshape(len(x), -1)
    variables = [f"{name} {own}".strip() for name in names for own in rows.variables]
    skipped = np.where(whole, "", f"a missing {selection.variable_dim}").astype(object)
    labels = labels.iloc[first].reset_index(drop=True).reindex(range(len(first)))
    members = x.reshape(len(x), -1, y.shape[1])
    return Cases(members, y, variables, labels, skipped, rows.notices, levels)
