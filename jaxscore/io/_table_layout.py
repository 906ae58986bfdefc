"""What the columns of a table of forecasts mean."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxscore.io._archive import Grouping, Request
from jaxscore.io._columns import Columns
from jaxscore.io._ensemble_rows import Selection, chosen
from jaxscore.io._labels import VALID_TIME, Times, valid_times
from jaxscore.io._names import exact_name, folded
from jaxscore.io._observations import Observations

_HUB = ("outputtype", "outputtypeid")


class Layout(NamedTuple):
    """What the first file's columns mean. The others must have the same."""

    selection: Selection
    grouping: Grouping
    labels: list[str]
    times: Times
    model: str | None
    kind: str | None  # a hub's column that tells quantiles from samples


def layout_of(
    columns: Columns,
    request: Request,
    observations: Observations | None,
    *,
    several_files: bool,
    several_models: bool,
) -> Layout:
    """It also joins the observations to the labels that it finds."""
    names, by_word = columns.names, {folded(name): name for name in columns.names}
    kind = by_word["outputtype"] if all(word in by_word for word in _HUB) else None
    selection = _as_a_hub(request.selection, by_word) if kind else request.selection
    selection = selection._replace(
        member_dim=selection.member_dim and exact_name(selection.member_dim, names),
        variable_dim=selection.variable_dim and exact_name(selection.variable_dim, names),
        case=[exact_name(name, names) for name in selection.case],
    )
    elsewhere = observations.names if observations else ()
    observed, members = chosen(selection, names, "column", [], elsewhere)
    values = {names[i] for i in (*observed, *np.ravel(members))}
    is_archive = bool(observations or kind or several_files)
    unused = (word for word in ("modelid", "model") if word not in selection.label_words)
    model = next((by_word[word] for word in unused if word in by_word), None)
    model = model if is_archive and model not in values else None
    taken = {*values, model, kind, selection.member_dim}
    others = [name for name in names if name and name not in taken and not name.startswith("__")]

    times = Times.named(others, request.start)
    summed = [VALID_TIME] if observations and times.is_summed else []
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
    if (several_models or model) and not case:
        raise ValueError("To compare models, name the columns that identify a case with --case.")
    if is_archive and not grouping.cluster:
        dates = [name for name in (times.start, times.valid) if name and name in case]
        grouping = grouping._replace(cluster=dates[:1])

    needed = filter(None, (*case, *grouping.labels, *keys, member, variable, model, kind))
    selection = selection._replace(case=case, by=grouping.labels)
    return Layout(selection, grouping, list(dict.fromkeys(needed)), times, model, kind)


def _as_a_hub(selection: Selection, by_word: Mapping[str, str]) -> Selection:
    """With a forecast hub's usual columns, where the user has named none."""
    usual = (word for word in ("observation", "oraclevalue", "observed") if word in by_word)
    return selection._replace(
        observations=selection.observations or [by_word[word] for word in usual][:1],
        members=selection.members or [["value"]],
        member_dim=selection.member_dim or by_word["outputtypeid"],
    )


def _join(
    observations: Observations, columns: Columns, names: list[str], times: Times, request: Request
) -> None:
    if not times.is_summed:
        observations.join(dict.fromkeys(names), times.valid or times.start, "s")
        return
    start, lead = (columns.labels(columns.names.index(str(name))) for name in times[:2])
    period = valid_times(start, lead, times, request.lead_unit, request.dialect)[1]
    observations.join(dict.fromkeys([*names, VALID_TIME]), VALID_TIME, period)
    observations.notices.append(f"{VALID_TIME} is {times.start} plus {times.lead}.")
