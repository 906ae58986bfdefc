"""Reading forecasts from tables, including the files of forecast hubs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Archive, Request
from jaxscore.io.archives.ensemble_rows import Rows, quantile_levels, select_columns
from jaxscore.io.archives.labels import VALID_TIME, valid_times
from jaxscore.io.archives.observations import Observations, read_observations
from jaxscore.io.archives.table_layout import Layout, find_layout
from jaxscore.io.tables.columns import Columns, read_columns
from jaxscore.io.tables.names import USUAL_MEMBER_DIMS, find_name
from jaxscore.io.tables.source import file_error

_SCORED = ("quantile", "sample")  # among the output types of a hub


def read_tables(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    """Return the archive of these models' tables, as a single piece."""
    notices, layout, observations = list[str](), None, None
    parts, unscored = dict[str, list[list[Rows]]](), Counter[str]()
    if request.obs_file is not None:
        wanted = request.selection.observations
        like = [group[0] for group in request.selection.members if len(group) == 1]
        observations = read_observations(request.obs_file, wanted, like, request.dialect)
    several = sum(map(len, models.values())) > 1
    for name, files in models.items():
        for path in files:
            columns = read_columns(path, request.dialect)
            if not len(columns.place.numbers):
                raise file_error(columns.source, "there are no cases")
            try:
                layout = layout or find_layout(columns, request, observations, models)
                rows = _rows(columns, layout, request, observations, notices)
            except ValueError as error:
                if not several or str(error).startswith((columns.source, str(request.obs_file))):
                    raise
                raise file_error(columns.source, str(error).rstrip(".")) from None
            if several:
                numbers = np.array([f"{n} of {path.name}" for n in rows.place.numbers])
                rows = rows._replace(place=rows.place._replace(numbers=numbers))
            for model, own in _by_model(rows, layout, name):
                for place, kind in _by_kind(own, layout, unscored):
                    parts.setdefault(model, [[], []])[place].append(kind)
            notices += columns.notices
    assert layout is not None
    if unscored:
        counts = ", ".join(f"{count:,} {kind or 'unnamed'}" for kind, count in unscored.items())
        notices.append(f"Only quantiles and samples are scored. The other rows: {counts}.")
    if not parts:
        raise ValueError(notices[-1])
    notices += observations.report() if observations else ()
    piece = {model: [_joined(kind) for kind in kinds if kind] for model, kinds in parts.items()}
    if observations and layout.kind:
        _require_one_target(piece, observations)
    return Archive(iter([piece]), 1, layout.grouping, notices, is_aligned=False)


def _rows(
    columns: Columns,
    layout: Layout,
    request: Request,
    observations: Observations | None,
    notices: list[str],
) -> Rows:
    """Return one file's rows, with their observations from that file or from `observations`."""
    names, times = columns.names, layout.times
    elsewhere = observations.names if observations else ()
    observed, members = select_columns(layout.selection, names, "column", notices, elsewhere)
    if len(members[0]) == 1 and layout.selection.member_dim is None:
        values = {*observed, *np.ravel(members)}
        notices += [
            f"Each case has one member. If {name} lists members, pass --member-dim {name}."
            for i, name in enumerate(names)
            if name.lower() in USUAL_MEMBER_DIMS and i not in values
        ]
    summed = observations is not None and times.needs_valid_time
    stored = [name for name in layout.labels if not (summed and name == VALID_TIME)]
    labels = {name: columns.labels(find_name(name, names)) for name in stored}
    if summed:
        start, lead = (labels[str(name)] for name in times[:2])
        labels[VALID_TIME] = valid_times(start, lead, times, request.lead_unit, request.dialect)[0]
    x = columns.numbers(np.transpose(members).ravel().tolist())
    x = np.ascontiguousarray(x).reshape(-1, len(members[0]), len(members))
    if observations is None:
        y, variables = columns.numbers(observed), [names[i] for i in observed]
    else:
        y, variables = np.full((len(x), len(members)), np.nan), observations.names
        used = np.isin(_kinds(labels[layout.kind]), _SCORED) if layout.kind else slice(None)
        if count := len(y[used]):
            y[used] = observations.at({k: v[used] for k, v in labels.items()}, (count,))
    return Rows(x, y, variables, labels, layout.selection, columns.place, [])


def _kinds(labels: np.ndarray) -> np.ndarray:
    """Return a hub's output types in lower case."""
    return pd.Series(labels, dtype=object).str.lower().to_numpy(object)


def _subset(rows: Rows, kept: np.ndarray) -> Rows:
    labels = {name: values[kept] for name, values in rows.labels.items()}
    place = rows.place._replace(numbers=rows.place.numbers[kept])
    return rows._replace(members=rows.members[kept], y=rows.y[kept], labels=labels, place=place)


def _by_model(rows: Rows, layout: Layout, name: str) -> Iterator[tuple[str, Rows]]:
    """Yield each model's name and rows. Without a column of models, all rows belong to `name`."""
    if layout.model is None:
        yield name, rows
        return
    for model in pd.unique(rows.labels[layout.model]):
        yield str(model), _subset(rows, rows.labels[layout.model] == model)


def _by_kind(rows: Rows, layout: Layout, unscored: Counter[str]) -> Iterator[tuple[int, Rows]]:
    """Yield the rows of quantiles with the index 0, and the rows of members with the index 1.

    Rows of a hub's other output types are counted in `unscored`.
    """
    ids = layout.selection.member_dim
    if layout.kind is None:
        levels = quantile_levels(ids, rows.labels[ids]) if ids else None
        yield int(levels is None), rows._replace(levels=levels)
        return
    kinds = _kinds(rows.labels[layout.kind])
    unscored.update(kinds[~np.isin(kinds, _SCORED)])
    if (kinds == "quantile").any():
        own = _subset(rows, kinds == "quantile")
        yield 0, own._replace(levels=quantile_levels("quantile", own.labels[str(ids)]))
    if (kinds == "sample").any():
        yield 1, _subset(rows, kinds == "sample")


def _joined(parts: list[Rows]) -> Rows:
    """Return the rows of one model's files, concatenated."""
    if not parts[1:]:
        return parts[0]
    if len(counts := {part.members.shape[1] for part in parts}) > 1:
        raise ValueError(f"One model's files have different numbers of members: {sorted(counts)}.")

    def labels(name: str) -> np.ndarray:
        arrays = [part.labels[name] for part in parts]
        alike = len({array.dtype for array in arrays}) == 1
        return np.concatenate(arrays if alike else [a.astype(str).astype(object) for a in arrays])

    levels = [part.levels for part in parts if part.levels is not None]
    return parts[0]._replace(
        members=np.concatenate([part.members for part in parts]),
        y=np.concatenate([part.y for part in parts]),
        labels={name: labels(name) for name in parts[0].labels},
        place=parts[0].place._replace(numbers=np.hstack([part.place.numbers for part in parts])),
        levels=np.hstack(levels) if levels else None,
    )


def _require_one_target(piece: Mapping[str, list[Rows]], observations: Observations) -> None:
    """Raise an error if there are several targets, but the observations do not tell them apart.

    Older hubs start a target's name with its horizon. Such names count as one target.
    """
    every = (rows.labels.get("target", ()) for kinds in piece.values() for rows in kinds)
    targets = {str(name).lstrip("-0123456789 ") for labels in every for name in set(labels)}
    if len(targets) > 1 and "target" not in observations.pairs.values():
        cause = f"it has no column target to tell {' from '.join(sorted(targets)[:2])}; add one"
        raise file_error(observations.source, cause)
