"""What the observations in a table of forecasts reveal about its labels.

With no join to make, any label could identify a case. But one observation is repeated for each
member and each model, so the labels along which the observations never vary are something else.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Request
from jaxscore.io.archives.labels import count_of, determines, group_numbers, standard_word
from jaxscore.io.archives.roles import Roles, agreed_role, leftover
from jaxscore.io.archives.table_rows import Rows
from jaxscore.io.tables.names import folded


def _value_codes(values: np.ndarray) -> np.ndarray:
    """Return a number for each row of values, which is the same for rows that are equal."""
    return group_numbers(pd.factorize(column, use_na_sentinel=False)[0] for column in values.T)


def _groups(rows: Rows, names: Iterable[str]) -> np.ndarray:
    return group_numbers([np.zeros(len(rows.y), int), *(rows.labels[n].codes for n in names)])


def _repeating(rows: Rows) -> list[str]:
    """Return the labels, without any that merely number the rows."""
    return [name for name, label in rows.labels.items() if len(label.values) < len(rows.y)]


def labels_of_observations(rows: Rows, request: Request, is_archive: bool) -> set[str]:
    """Return the labels that are named like members or models, but identify the observations.

    For example, `sample_id` often numbers the cases, and `model` may be a kind of car.
    """
    found, roles = set[str](), ("member",) if is_archive else ("member", "model")
    case = [name for name in rows.labels if folded(name) in map(folded, request.case)]
    for name, label in rows.labels.items():
        role = agreed_role(name)
        is_free = folded(name) not in (*request.label_words, "outputtypeid")
        if role not in roles or not is_free or not label.varies:
            continue
        others = [other for other in _repeating(rows) if other != name]
        if role == "model":
            others = [n for n in others if not determines(rows.labels[n].codes, label.codes)]
            others = [*case, *(n for n in others if not case or folded(n) in request.label_words)]
        groups, is_given = _groups(rows, others), ~np.isnan(rows.y).any(1)
        repeats = count_of(group_numbers([groups, label.codes])) > count_of(groups)
        if not (repeats and determines(groups[is_given], _value_codes(rows.y)[is_given])):
            found.add(standard_word(name))
            if role == "model":
                rows.notices.append(
                    f"The values of {name} share no observation, so their scores are pooled. For "
                    f"a mean of each, pass --by {name}."
                )
    return found


def check_unnamed_labels(rows: Rows, roles: Roles, request: Request, model: np.ndarray) -> None:
    """Report repeated rows, and a label that tells apart several forecasts of each observation.

    Such a label is an error if the table has one column of forecasts, since it may list members.
    """
    names, y = _repeating(rows), _value_codes(rows.y)
    every = _groups(rows, rows.labels)
    if roles.times and count_of(every) < len(y) and not roles.first("variable") and not model.any():
        distinct = count_of(group_numbers([every, y, _value_codes(rows.x.reshape(len(y), -1))]))
        if distinct < len(y):
            rows.notices.append(f"{len(y) - distinct:,} row(s) repeat another, and each is scored.")
    if count_of(y) < 2 or 3 * count_of(y) > 2 * len(y):
        return
    kept = names
    for name in names:
        is_settled = name in roles.of or name in roles.clocks.values()
        if not is_settled and folded(name) not in request.label_words:
            rest = [other for other in kept if other != name]
            kept = rest if rest and determines(_groups(rows, rest), y) else kept
    groups = _groups(rows, kept)
    if 3 * count_of(groups) > 2 * count_of(_groups(rows, names)):
        return
    label = next(rows.labels[n] for n in names if not determines(groups, rows.labels[n].codes))
    if rows.x.shape[1] == 1:
        raise leftover(label, "the observations")
    rows.notices.append(
        f"Each observation is repeated for several values of {label.name}, whose scores are "
        f"pooled. To compare them, pass --role {label.name}=model or --by {label.name}."
    )
