"""Deciding the role of each column in a table of forecasts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxscore.io.archives.archive import Grouping, Request
from jaxscore.io.archives.ensemble_rows import Selection, select_columns
from jaxscore.io.archives.labels import VALID_TIME, Times, valid_times
from jaxscore.io.archives.observations import Observations
from jaxscore.io.tables.columns import Columns
from jaxscore.io.tables.names import exact_name, folded

_HUB = ("outputtype", "outputtypeid")  # the folded headings that identify a forecast hub's file


class Layout(NamedTuple):
    """The roles of the columns in the first file. The other files must have the same columns."""

    selection: Selection
    grouping: Grouping
    labels: list[str]
    times: Times
    model: str | None  # the column that names the model
    kind: str | None  # a hub's column that tells quantiles from samples


def find_layout(
    columns: Columns,
    request: Request,
    observations: Observations | None,
    models: Mapping[str, Sequence[Path]],
) -> Layout:
    """Return the roles of the columns, and join any `observations` to the labels among them."""
    names, by_word = columns.names, {folded(name): name for name in columns.names}
    kind = by_word["outputtype"] if all(word in by_word for word in _HUB) else None
    selection = _with_hub_defaults(request.selection, by_word) if kind else request.selection
    selection = selection._replace(
        member_dim=selection.member_dim and exact_name(selection.member_dim, names),
        variable_dim=selection.variable_dim and exact_name(selection.variable_dim, names),
        case=[exact_name(name, names) for name in selection.case],
    )
    elsewhere = observations.names if observations else ()
    observed, members = select_columns(selection, names, "column", [], elsewhere)
    values = {names[i] for i in (*observed, *np.ravel(members))}
    is_archive = bool(observations or kind or sum(map(len, models.values())) > 1)
    unused = (word for word in ("modelid", "model") if word not in selection.label_words)
    model = next((by_word[word] for word in unused if word in by_word), None)
    model = model if is_archive and model not in values else None
    taken = {*values, model, kind, selection.member_dim}
    others = [name for name in names if name and name not in taken and not name.startswith("__")]

    times = Times.named(others, request.start)
    summed = [VALID_TIME] if observations and times.needs_valid_time else []
    grouping, keys = Grouping.of(request, [*names, *summed], times, "column"), []
    if observations:
        _join(observations, columns, others, times, request)
        keys = [*observations.pairs.values(), *filter(None, times)]
    case, member, variable = selection.case, selection.member_dim, selection.variable_dim
    if is_archive and not case:
        is_a_path = variable is not None and variable == times.lead
        within_a_case = {variable, times.valid, *summed} if is_a_path else {variable}
        candidates = others if kind or (member and not variable) else keys
        case = [name for name in dict.fromkeys(candidates) if name not in within_a_case]
    if (len(models) > 1 or model) and not case:
        raise ValueError("To compare models, name the columns that identify a case with --case.")
    if is_archive and not grouping.cluster:
        dates = [name for name in (times.start, times.valid) if name and name in case]
        grouping = grouping._replace(cluster=dates[:1])

    needed = filter(None, (*case, *grouping.labels, *keys, member, variable, model, kind))
    selection = selection._replace(case=case, by=grouping.labels)
    return Layout(selection, grouping, list(dict.fromkeys(needed)), times, model, kind)


def _with_hub_defaults(selection: Selection, by_word: Mapping[str, str]) -> Selection:
    """Return the selection, with a forecast hub's usual columns as the defaults."""
    usual = (word for word in ("observation", "oraclevalue", "observed") if word in by_word)
    return selection._replace(
        observations=selection.observations or [by_word[word] for word in usual][:1],
        members=selection.members or [["value"]],
        member_dim=selection.member_dim or by_word["outputtypeid"],
    )


def _join(
    observations: Observations, columns: Columns, names: list[str], times: Times, request: Request
) -> None:
    """Join the observations to the columns `names`, and to a computed valid time if needed."""
    if not times.needs_valid_time:
        observations.join(dict.fromkeys(names), times.valid or times.start, "s")
        return
    start, lead = (columns.labels(columns.names.index(str(name))) for name in times[:2])
    period = valid_times(start, lead, times, request.lead_unit, request.dialect)[1]
    observations.join(dict.fromkeys([*names, VALID_TIME]), VALID_TIME, period)
    observations.notices.append(f"{VALID_TIME} is {times.start} plus {times.lead}.")
