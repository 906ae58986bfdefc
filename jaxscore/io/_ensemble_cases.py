"""Gathering rows into cases, and saying which cannot be scored."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._ensemble_rows import Rows
from jaxscore.io._rows import MOST_CELLS
from jaxscore.io._source import fault
from jaxscore.io._table import find_name

_USUAL_CODES = (-999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, 9.969209968386869e36)


class Cases(NamedTuple):
    """`labels` and `skipped` cover every case, and the arrays those whose cause is empty."""

    members: np.ndarray
    y: np.ndarray
    variables: list[str]
    labels: pd.DataFrame
    skipped: np.ndarray
    notices: list[str]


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
        cases = Cases(rows.members, rows.y, rows.variables, labels, none, rows.notices)
    present = (~np.isnan(cases.members).any(2)).sum(1)
    causes = np.full(len(present), "", object)
    causes[present < (fewest if omit_nan else cases.members.shape[1])] = (
        "too few members" if omit_nan else "a missing member (see --omit-nan)"
    )
    causes[np.isnan(cases.y).any(1)] = "a missing observation"
    cases.skipped[cases.skipped == ""] = causes
    kept = slice(None) if (causes == "").all() else causes == ""
    return cases._replace(members=cases.members[kept], y=cases.y[kept])


def _without_codes(rows: Rows, source: str, missing: list[float]) -> Rows:
    word, numbers = rows.place
    for values in (rows.y, rows.members):
        for code in missing:  # a float32 file holds the code as it was rounded
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
        if (infinite := np.isinf(values)).any():
            raise fault(
                source, f"{word} {numbers[np.argwhere(infinite)[0, 0]]} holds an infinite value"
            )
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)], np.float32)
        for code in np.intersect1d(ends, np.array(_USUAL_CODES, np.float32)):
            rows.notices.append(
                f"{code} is scored as a value. If it marks a missing one, pass --missing={code}."
            )
    return rows


def _codes(rows: Rows, key: str | None) -> tuple[np.ndarray, list[str]]:
    if key is None:
        return np.zeros(len(rows.y), int), [""]
    codes, values = pd.factorize(rows.labels[key], use_na_sentinel=False)
    return codes, list(map(str, values))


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
    if not selection.case and rows.place[0] != "entry":
        raise ValueError("Say which rows belong together: --case names the columns they share.")
    variable, names = _selected_variables(rows)
    member, members = _codes(rows, selection.member_dim)
    labels = pd.DataFrame({key: rows.labels[key] for key in (*selection.case, *selection.by)})
    case = np.zeros(len(member), int)
    if selection.case:
        case = labels.groupby(list(selection.case), sort=False, dropna=False).ngroup().to_numpy()
    used = np.flatnonzero(variable >= 0)

    first_rows = partial(_first_rows, rows, source, used)
    slot = case * len(names) + variable
    hint = "name more columns in --case"
    filled = first_rows(
        slot * len(members) + member, f"give one case different members; {hint}", rows.members
    )
    observed = first_rows(slot, f"give one case different observations; {hint}", rows.y)
    leading = first_rows(
        case, "put one case in two groups of --by", *(rows.labels[k] for k in selection.by)
    )
    if len(filled) < len(used):
        rows.notices.append(f"Merged {len(used) - len(filled):,} row(s) that repeat another.")
    first = np.unique(case, return_index=True)[1]
    first[case[leading]] = leading
    whole = np.bincount(case[observed], minlength=len(first)) == len(names)
    if not whole.any():
        raise fault(
            source,
            f"no case has all {len(names):,} values of {selection.variable_dim}; "
            "choose some with --select",
        )
    shape = whole.sum(), len(members), rows.members.shape[1], len(names), rows.y.shape[1]
    if np.prod(shape, dtype=float) > MOST_CELLS:
        raise fault(
            source, f"{selection.member_dim} has {len(members):,} values, too many to be members"
        )
    x, filled = np.full(shape, np.nan), filled[whole[case[filled]]]
    x[(whole.cumsum() - 1)[case[filled]], member[filled], :, variable[filled]] = rows.members[
        filled
    ]
    y = rows.y[observed[whole[case[observed]]]].reshape(len(x), -1)
    variables = [f"{name} {own}".strip() for name in names for own in rows.variables]
    skipped = np.where(whole, "", f"a missing {selection.variable_dim}").astype(object)
    labels = labels.iloc[first].reset_index(drop=True).reindex(range(len(first)))
    return Cases(x.reshape(len(x), -1, y.shape[1]), y, variables, labels, skipped, rows.notices)
