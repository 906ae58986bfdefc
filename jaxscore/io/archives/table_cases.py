"""Gathering one model's rows into cases, when a case has one row per member, variable or both."""

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Cases
from jaxscore.io.archives.keys import row_codes
from jaxscore.io.archives.labels import Label, count_of, first_places, group_numbers
from jaxscore.io.archives.roles import quantile_levels, role_hint
from jaxscore.io.archives.selection import selected
from jaxscore.io.archives.table_keys import Tasks
from jaxscore.io.archives.table_rows import Rows
from jaxscore.io.tables.rows import MAX_CELLS
from jaxscore.io.tables.source import file_error


def own_columns(rows: Rows, own: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray | None]:
    """Return one model's values without the columns that only others have, and their levels."""
    x, widths = rows.x[own], rows.files.width.to_numpy()
    if rows.levels is not None:
        is_given = ~np.isnan(x).all((0, 2)) | np.isnan(x).all()
        return x[:, is_given], rows.levels[is_given]
    if np.ptp(widths) and len(counts := np.unique(widths[rows.file[own]]).tolist()) > 1:
        raise ValueError(f"One model's files have different numbers of members: {counts}.")
    return x[:, : widths[rows.file[own][0]]], None


def gathered(
    tasks: Tasks, own: np.ndarray, y: np.ndarray | None, observed: list[str], shown: list[str]
) -> Cases:
    """Return the cases in the rows `own`, which have one model and one form.

    `y` has each task's observations if they were joined, and `observed` has their names. The labels
    in `shown` are kept for each case.
    """
    rows, task = tasks.rows, tasks.of_row[own]
    case = group_numbers([tasks.case[task]])
    first = first_places(case)
    labels = pd.DataFrame(
        {name: tasks.values(name, task[first]) for name in shown}, tasks.case[task[first]]
    )
    first_rows, (variable, names) = own[first], _variables(tasks, task)
    if not (is_selected := variable >= 0).all():
        own, task, case, variable = (a[is_selected] for a in (own, task, case, variable))
    x, levels = own_columns(rows, own)
    member, count, levels = _members(tasks, own, case, x) if tasks.ids else (0 * case, 1, levels)

    shape = len(first), count, x.shape[1], len(names), x.shape[2]
    slot, y = case * len(names) + variable, rows.y[own] if y is None else y[task]
    given = np.flatnonzero(member >= 0)
    filled = given[
        _distinct(tasks, own[given], (slot * count + member)[given], x[given], "members")
    ]
    seen = _distinct(tasks, own, slot, y, "observations")
    if repeats := len(given) - len(filled):
        path = rows.files.path[rows.file[own[np.setdiff1d(given, filled)[0]]]]
        rows.notices.append(f"Merged {repeats:,} row(s) that repeat another, as in {path}.")
    is_whole, label = (
        np.bincount(case[seen], minlength=len(first)) == len(names),
        tasks.roles.first("variable"),
    )
    source = rows.files.path[rows.file[own[0]]]
    if not is_whole.any():
        cause = f"no case has all {len(names):,} values of {label}"
        raise file_error(source, f"{cause}; choose some with --select")
    if np.prod((is_whole.sum(), *shape[1:]), dtype=float) > MAX_CELLS:
        raise file_error(source, f"{tasks.ids[0]} has {count:,} values, too many to be members")

    place, whole = is_whole.cumsum() - 1, is_whole.sum()
    filled, seen = filled[is_whole[case[filled]]], seen[is_whole[case[seen]]]
    members, outcomes = np.full((whole, *shape[1:]), np.nan), np.empty((whole, *shape[3:]))
    members[place[case[filled]], member[filled], :, variable[filled]] = x[filled]
    outcomes[place[case[seen]], variable[seen]] = y[seen]
    return Cases(
        members.reshape(whole, count * x.shape[1], -1),
        outcomes.reshape(whole, -1),
        [f"{name} {one}".strip() for name in names for one in observed],
        labels,
        levels,
        lambda i: rows.locate(first_rows[is_whole][i]),
        (str(label), ~is_whole),
    )


def _variables(tasks: Tasks, task: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return each row's variable, or -1 if that is not selected, and the variables' names."""
    if (label := tasks.roles.first("variable")) is None:
        return np.zeros(len(task), int), [""]
    variable = group_numbers([tasks.codes(label)[task]])
    names = list(map(str, tasks.values(label, task[first_places(variable)])))
    places = selected(tasks.request.select, names, label)
    return pd.Index(places).get_indexer(variable), [names[i] for i in places]


def _members(
    tasks: Tasks, own: np.ndarray, case: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, int, np.ndarray | None]:
    """Return each row's member number, the number of members, and any quantile levels.

    A row that holds no forecast has the member number -1.
    """
    are_quantiles = tasks.is_quantile[tasks.of_row[own[0]]]
    name = tasks.roles.first("level" if are_quantiles else "member") or tasks.ids[0]
    label = tasks.rows.labels[name].at_rows(own)
    if are_quantiles:
        numbers, levels = pd.factorize(quantile_levels(label), sort=True)
        return numbers[label.codes], len(levels), levels
    member = row_codes(label).astype(int)
    is_unnamed = ~label.is_given[label.codes]
    is_real = ~(is_unnamed & np.isnan(x).all((1, 2)))
    member[is_real], member[~is_real] = pd.factorize(member[is_real])[0], -1
    if not is_real.any():
        return member, 1, None
    within = pd.Series(member[is_real]).groupby(case[is_real]).rank(method="dense").to_numpy(int)
    if count_of(member) > 1.5 * within.max():  # The numbering runs on from one case to the next.
        member[is_real] = within - 1
    return member, count_of(member), None


def _distinct(
    tasks: Tasks, own: np.ndarray, slots: np.ndarray, values: np.ndarray, what: str
) -> np.ndarray:
    """Return the position of the first row in each slot. The others must have the same values."""
    groups = group_numbers([slots])
    if len(first := first_places(groups)) == len(slots):
        return first
    earlier = values[first][groups]
    differs = (values != earlier) & ~(np.isnan(values) & np.isnan(earlier))
    if not differs.any():
        return first
    later = np.argwhere(differs)[0, 0]
    pair = own[[first[groups[later]], later]]

    def tells_apart(label: Label) -> bool:
        one, other = (label.texts[code] for code in label.codes[pair])
        return one != other and label.name not in tasks.ids

    labels = filter(tells_apart, tasks.rows.labels.values())
    if (label := min(labels, key=lambda a: len(a.values), default=None)) is None:
        advice = "keep one, or put different models in different folders"
    else:
        advice = (
            f"they differ in {label.name}. Choose one with --where '{label.name}=VALUE', name it "
            f"in --case, or say what it is, as in {role_hint(label.name, 'member')}"
        )
    raise tasks.rows.clash(pair, f"give one case different {what}; {advice}")
