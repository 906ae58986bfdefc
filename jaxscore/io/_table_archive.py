"""Forecasts in tables, those of forecast hubs among them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxscore.io._archive import Archive, Request
from jaxscore.io._columns import Columns, read_columns
from jaxscore.io._ensemble_rows import Rows, chosen, quantile_levels
from jaxscore.io._labels import VALID_TIME, valid_times
from jaxscore.io._names import USUAL_MEMBER_DIMS, find_name
from jaxscore.io._observations import Observations, read_observations
from jaxscore.io._source import fault
from jaxscore.io._table_layout import Layout, layout_of


def read_tables(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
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
                raise fault(columns.source, "there are no cases")
            try:
                layout = layout or layout_of(
                    columns,
                    request,
                    observations,
                    several_files=several,
                    several_models=len(models) > 1,
                )
                rows = _rows(columns, layout, request, observations, notices)
            except ValueError as error:
                if not several or str(error).startswith((columns.source, str(request.obs_file))):
                    raise
                raise fault(columns.source, str(error).rstrip(".")) from None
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
    notices += observations.account() if observations else ()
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
    names = columns.names
    times = layout.times
    elsewhere = observations.names if observations else ()
    observed, members = chosen(layout.selection, names, "column", notices, elsewhere)
    if len(members[0]) == 1 and layout.selection.member_dim is None:
        values = {*observed, *np.ravel(members)}
        notices += [
            f"Each case has one member. If {name} lists members, pass --member-dim {name}."
            for i, name in enumerate(names)
            if name.lower() in USUAL_MEMBER_DIMS and i not in values
        ]
    summed = observations is not None and times.is_summed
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
        used = (
            np.isin(_kinds(labels[layout.kind]), ["quantile", "sample"])
            if layout.kind
            else slice(None)
        )
        if count := len(y[used]):
            y[used] = observations.at({k: v[used] for k, v in labels.items()}, (count,))
    return Rows(x, y, variables, labels, layout.selection, columns.place, [])


def _kinds(labels: np.ndarray) -> np.ndarray:
    return pd.Series(labels, dtype=object).str.lower().to_numpy(object)


def _subset(rows: Rows, kept: np.ndarray) -> Rows:
    labels = {name: values[kept] for name, values in rows.labels.items()}
    place = rows.place._replace(numbers=rows.place.numbers[kept])
    return rows._replace(members=rows.members[kept], y=rows.y[kept], labels=labels, place=place)


def _by_model(rows: Rows, layout: Layout, name: str) -> Iterator[tuple[str, Rows]]:
    if layout.model is None:
        yield name, rows
        return
    for model in pd.unique(rows.labels[layout.model]):
        yield str(model), _subset(rows, rows.labels[layout.model] == model)


def _by_kind(rows: Rows, layout: Layout, unscored: Counter[str]) -> Iterator[tuple[int, Rows]]:
    """Quantiles at place 0, and members at 1."""
    ids = layout.selection.member_dim
    if layout.kind is None:
        levels = quantile_levels(ids, rows.labels[ids]) if ids else None
        yield int(levels is None), rows._replace(levels=levels)
        return
    kinds = _kinds(rows.labels[layout.kind])
    unscored.update(kinds[~np.isin(kinds, ["quantile", "sample"])])
    if (kinds == "quantile").any():
        own = _subset(rows, kinds == "quantile")
        yield 0, own._replace(levels=quantile_levels("quantile", own.labels[str(ids)]))
    if (kinds == "sample").any():
        yield 1, _subset(rows, kinds == "sample")


def _joined(parts: list[Rows]) -> Rows:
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
    """Older hubs put the horizon in the target's name, which is then no other quantity."""
    every = (rows.labels.get("target", ()) for kinds in piece.values() for rows in kinds)
    targets = {str(name).lstrip("-0123456789 ") for labels in every for name in set(labels)}
    if len(targets) > 1 and "target" not in observations.pairs.values():
        cause = f"it has no column target to tell {' from '.join(sorted(targets)[:2])}; add one"
        raise fault(observations.source, cause)
