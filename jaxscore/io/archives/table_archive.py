"""Reading forecasts from tables, including the files of forecast hubs."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Archive, Cases, Grouping, Piece, Request, Source
from jaxscore.io.archives.inline import check_unnamed_labels, labels_of_observations
from jaxscore.io.archives.join import Join
from jaxscore.io.archives.labels import Label, first_places, standard_word
from jaxscore.io.archives.observations import Observations
from jaxscore.io.archives.roles import SAMPLE_TYPES, Roles, Setting, assign_roles, type_label
from jaxscore.io.archives.selection import (
    USUAL_FORECASTS,
    level_names,
    levels_in_names,
    named_by,
    scoring_notices,
    usual_name,
)
from jaxscore.io.archives.table_cases import gathered, own_columns
from jaxscore.io.archives.table_keys import Tasks
from jaxscore.io.archives.table_rows import Rows, Values, partition_of, read_rows
from jaxscore.io.archives.times import target_labels
from jaxscore.io.tables.names import exact_name


def read_tables(
    sources: Mapping[str, Source], observations: Observations | None, request: Request
) -> Archive:
    """Return the archive of these models' tables, as a single piece."""
    choose = partial(_values, request, observations.names if observations else ())
    rows = read_rows(sources, choose, request, observations.words if observations else ())
    rows.labels.update(target_labels(rows.labels))
    theirs = [*observations.every_label, *observations.names] if observations else []
    request.require_known([*rows.labels, *rows.columns], theirs, "column")
    rows = rows.where(request.where)
    for observed, members in rows.chosen:
        rows.notices.extend(
            scoring_notices(observations.names if observations else observed, members)
        )

    given, has_one_column = request.given_roles(rows.labels, "column"), rows.x.shape[1] == 1
    is_quantile = np.full(len(rows.x), rows.levels is not None)
    needs_members = has_one_column and rows.levels is None
    if kind := needs_members and type_label(rows.labels, given):
        rows, is_quantile = _of_scored_types(rows, rows.labels[kind])
        given[kind] = "type"
    is_archive = bool(observations or kind or len(rows.files) > 1)
    observed_words = (
        observations.words if observations else labels_of_observations(rows, request, is_archive)
    )
    setting = Setting(
        request.dialect, False, needs_members, observed_words, bool(observations), request.lead_unit
    )
    labels = dict(rows.labels)
    roles = assign_roles(labels, given, setting)
    if roles.first("level") and not kind:
        is_quantile[:] = True
    elif kind and is_quantile.all() and not roles.first("level"):
        roles.of |= dict.fromkeys(roles.having("member"), "level")

    model, names = _models(rows, labels.get(roles.first("model") or ""), observed_words)
    is_long = bool(roles.first("member", "level", "variable"))
    request.require_variable(roles.first("variable"))
    if not observations and not roles.first("member", "level"):
        check_unnamed_labels(rows, roles, request, model)
    if not (observations or is_long or names[1:]):
        return _one_case_per_row(rows, roles, request, names[0], is_archive)
    tasks = Tasks(rows, labels, roles, request, model, is_quantile)
    join = Join(observations, tasks.labels, roles, request, {}) if observations else None
    return _gathered_archive(tasks, join, names, is_archive)


def _values(request: Request, elsewhere: Sequence[str], names: list[str]) -> Values:
    """Return a table's columns of observations and of forecasts, and any levels in their names."""
    wide = {
        role: found
        for pattern, role in request.roles.items()
        if role in ("member", "level") and (found := named_by(pattern, names))[1:]
    }
    default = wide.get("level") or wide.get("member") or level_names(names)
    default = default or usual_name(names, USUAL_FORECASTS)
    observed, members = request.columns(names, "column", default, elsewhere)
    if "member" in wide or request.member_dim:
        return Values(observed, members)
    read = (levels_in_names([names[i] for i in own], "level" in wide) for own in members)
    levels = [own for own in read if own is not None]
    if len(levels) < len(members) or len({tuple(np.sort(own)) for own in levels}) > 1:
        if levels or "level" in wide:
            raise ValueError("Each variable's columns must name the same levels, as in q0.1 or q10")
        return Values(observed, members)
    members = [[own[k] for k in a.argsort()] for own, a in zip(members, levels, strict=True)]
    return Values(observed, members, np.sort(levels[0]))


def _of_scored_types(rows: Rows, kind: Label) -> tuple[Rows, np.ndarray]:
    """Return the rows of quantiles and samples, and which of them are quantiles."""
    words = np.array([text.lower() for text in kind.texts], object)
    is_scored, others = np.isin(words, ["quantile", *SAMPLE_TYPES]), Counter[str]()
    if is_scored.all():
        return rows, (words == "quantile")[kind.codes]
    for word, count in zip(words[~is_scored], np.bincount(kind.codes)[~is_scored], strict=True):
        others[word or "unnamed"] += count
    counts = ", ".join(f"{count:,} {word}" for word, count in others.items())
    rows.notices.append(f"Only quantiles and samples are scored. The other rows: {counts}.")
    if not is_scored.any():
        raise ValueError(rows.notices[-1])
    kept = np.flatnonzero(is_scored[kind.codes])
    return rows.at(kept), (words == "quantile")[kind.codes[kept]]


def _models(
    rows: Rows, label: Label | None, observed: Collection[str]
) -> tuple[np.ndarray, list[str]]:
    """Return each row's model and the models' names. A row that names no model has its file's."""
    names, codes = rows.files.model.tolist(), rows.file
    # A folder such as target=deaths does not name a model if the observations have that label too.
    folders = (partition_of(path).items() for path in rows.files.path)
    are_labels = (
        any(standard_word(key) in observed and value == name for key, value in own)
        for name, own in zip(names, folders, strict=True)
    )
    names = ["forecasts"] * len(names) if all(are_labels) else names
    if label is not None:
        is_named = ~label.is_blank[label.codes]
        names, codes = names + label.texts, np.where(is_named, label.codes + len(names), codes)
    numbers, distinct = pd.factorize(np.array(names, object))
    model, used = pd.factorize(numbers.astype(np.int32)[codes])
    return model.astype(np.int32), distinct[used].tolist()


def _grouping(
    names: list[str], case: list[str], roles: Roles, request: Request, is_archive: bool
) -> Grouping:
    """Return the grouping. An archive's cases are clustered by their start or their valid time."""
    grouping = Grouping.of(request, names, roles, "column")
    dates = [name for role in ("start", "valid") if (name := roles.times.get(role)) in case]
    return grouping._replace(cluster=grouping.cluster or dates[: int(is_archive)])


def _one_case_per_row(
    rows: Rows, roles: Roles, request: Request, model: str, is_archive: bool
) -> Archive:
    """Return the archive of one model whose rows each hold a forecast and its observation."""
    names = list(rows.labels)
    case = [exact_name(name, names) for name in request.case]
    grouping = _grouping(names, case, roles, request, is_archive)
    lines = rows.lines
    if len(rows.files) > 1:
        files = np.array([path.rpartition("/")[2] for path in rows.files.path])[rows.file]
        lines = np.array([f"{n} of {file}" for n, file in zip(lines, files, strict=True)])
    shown = [*case, *grouping.labels, *(roles.having("model") if is_archive else ())]
    columns = {name: rows.labels[name].array for name in shown}
    labels = pd.DataFrame(({} if case else {rows.files.word[0]: lines}) | columns)
    x, levels = own_columns(rows, slice(None))
    piece = Piece(
        labels, {model: [Cases(x, rows.y, rows.chosen[0][0], labels, levels, rows.locate)]}
    )
    table = {"forecasts": roles.completed(names, case or names) | rows.columns}
    return Archive(lambda: iter([piece]), 1, grouping, table, rows.notices + roles.notices)


def _gathered_archive(
    tasks: Tasks, join: Join | None, models: list[str], is_archive: bool
) -> Archive:
    """Return the archive of rows that are gathered into cases by their labels."""
    rows, roles, request = tasks.rows, tasks.roles, tasks.request
    key = tasks.identify_cases(join)
    shown = tasks.shown_labels(key, join)
    names = list(tasks.written | tasks.labels)
    grouping = _grouping(names, key + tasks.agreed(shown), roles, request, is_archive)
    tasks.require_one_group_per_case(grouping.labels)
    variables, y = rows.chosen[0][0], None
    if join is not None:
        variables, y = join.observations.names, join.at(tasks.case.shape)
        rows.notices.extend(join.report())

    first = first_places(tasks.case)
    labels = pd.DataFrame(
        {name: tasks.usual_spelling(name)[first] for name in grouping.labels}, range(len(first))
    )
    shown = list(dict.fromkeys([*shown, *grouping.labels]))
    if not (tasks.ids or roles.first("variable")):
        shown.sort(key=lambda name: name not in rows.labels)  # A computed valid time comes last.
    forecasts = {name: list[Cases]() for name in models}
    form = tasks.model * 2 + ~tasks.is_quantile  # Quantiles come before members.
    of_row = np.where(tasks.is_current, form, -1).astype(np.min_scalar_type(-2 * len(models)))
    for number, own in (
        pd.Series(of_row[tasks.of_row]).groupby(of_row[tasks.of_row]).indices.items()
    ):
        if number >= 0:
            forecasts[models[number // 2]].append(gathered(tasks, own, y, variables, shown))
    table = {"forecasts": roles.completed([*rows.labels, *names], key) | rows.columns}
    table |= {"observations": join.roles()} if join else {}
    piece = Piece(labels, forecasts)
    return Archive(lambda: iter([piece]), 1, grouping, table, rows.notices + roles.notices)
