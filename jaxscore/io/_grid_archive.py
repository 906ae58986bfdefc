"""Forecasts on grids, in NetCDF or Zarr, read a piece at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.io._archive import Archive, Grouping, Piece, Request
from jaxscore.io._ensemble_rows import Rows, Selection, quantile_levels, rows_of_grid
from jaxscore.io._grid_models import GridModel, model_of, on_shared_labels, open_files, with_members
from jaxscore.io._labels import VALID_TIME, Times, valid_times
from jaxscore.io._names import exact_name
from jaxscore.io._observations import Observations, read_observations
from jaxscore.io._source import MOST_BYTES, fault

_xr = imported("xarray", "xarray")

_Place = dict[str, slice]  # of a piece, by dimension
_VALUES_A_PIECE = 2**22
_LARGEST_CHUNK = 2**25  # values, past which a stored chunk is not read whole


def read_grids(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    notices, selection = list[str](), request.selection
    grids, observations = _opened(models, request, notices)
    dims, data = (model := next(iter(grids.values()))).dims, model.data
    names = (name for name in (*dims, *data.variables) if set(data[name].dims) <= set(dims))
    labels = {str(name): data[name].variable for name in names}
    coordinates = {name: one.attrs for name, one in labels.items() if name in (*dims, *data.coords)}
    times = Times.of(coordinates, request.start, on_grid=True)
    if observations is not None:
        valid, period, joinable = times.valid or times.start, "s", list(coordinates)
        if times.is_summed:
            labels[VALID_TIME], period = _valid_times(labels, times, request)
            valid, joinable = VALID_TIME, [*joinable, VALID_TIME]
            notices.append(f"{VALID_TIME} is {times.start} plus {times.lead}.")
        observations.join({name: data.sizes.get(name) for name in joinable}, valid, period)

    grouping = Grouping.of(request, list(labels), times, "coordinate")
    variable = selection.variable_dim and exact_name(selection.variable_dim, dims, "dimension")
    first, *others = (path for own in models.values() for path in own)
    if observations or others or first.is_dir() or first.stat().st_size > MOST_BYTES:
        varying = (n for n in (times.start, times.valid, *dims) if n and labels[n].size > 1)
        usable = [name for name in varying if variable not in labels[name].dims]
        by = grouping.by or [name for name in usable if name == times.lead]
        cluster = grouping.cluster or [name for name in usable if name not in by][:1]
        grouping = grouping._replace(by=by, cluster=cluster)
    case = [exact_name(name, list(labels), "coordinate") for name in selection.case]
    selection = selection._replace(case=case, by=grouping.labels, variable_dim=variable)

    joined = observations.pairs.values() if observations else ()
    needed = {name: labels[name].load() for name in (*dims, *case, *grouping.labels, *joined)}
    places = _places(list(grids.values()), variable)

    def pieces() -> Iterator[Piece]:
        yield from _read_ahead(partial(_piece, grids, observations, needed, selection), places)
        notices.extend(observations.account() if observations else ())

    return Archive(pieces(), len(places), grouping, notices, is_aligned=True)


def _opened(
    models: Mapping[str, Sequence[Path]], request: Request, notices: list[str]
) -> tuple[dict[str, GridModel], Observations | None]:
    sets, observations = {name: open_files(files) for name, files in models.items()}, None
    if request.obs_file is not None:
        selection = with_members(request.selection, next(iter(sets.values())))
        like = [name for group in selection.members for name in group]
        observations = read_observations(
            request.obs_file, selection.observations, like, request.dialect
        )
    grids = {
        name: model_of(str(models[name][0]), data, request, observations, notices)
        for name, data in sets.items()
    }
    return on_shared_labels(grids, request, notices), observations


def _read_ahead(read: Callable[[_Place], Piece], places: list[_Place]) -> Iterator[Piece]:
    """The next piece is read while this one is scored."""
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(read, places[0])
        for where in places[1:]:
            ready, pending = pending.result(), reader.submit(read, where)
            yield ready
        yield pending.result()


def _piece(
    grids: Mapping[str, GridModel],
    observations: Observations | None,
    labels: Mapping[str, Any],
    selection: Selection,
    where: _Place,
) -> Piece:
    dims, sizes = (first := next(iter(grids.values()))).dims, first.data.sizes
    own = {name: _along(a.isel(where, missing_dims="ignore"), dims) for name, a in labels.items()}
    y = None
    if observations is not None:
        shape = tuple(len(range(sizes[dim])[where[dim]]) for dim in dims)
        observed = np.moveaxis(observations.at(own, shape), -1, 0)
        y = dict(zip(observations.names, observed, strict=True))
    shown = {name: own[name] for name in (*dims, *selection.case, *selection.by)}
    return {name: [_rows(model, where, dims, y, shown, selection)] for name, model in grids.items()}


def _along(label: Any, dims: list[str]) -> np.ndarray:
    """With an axis for each dimension, of length 1 where it does not vary."""
    return label.set_dims(dims).values


def _valid_times(labels: Mapping[str, Any], times: Times, request: Request) -> tuple[Any, str]:
    start, lead = (labels[str(name)] for name in times[:2])
    dims = list(dict.fromkeys([*start.dims, *lead.dims]))
    unit = request.lead_unit or lead.attrs.get("units")
    values, period = valid_times(
        _along(start, dims), _along(lead, dims), times, unit, request.dialect
    )
    return _xr.Variable(dims, values), period


def _places(models: list[GridModel], whole: str | None) -> list[_Place]:
    """Pieces that are made of whole stored chunks, and grow along the last dimensions first."""
    first, dims = models[0].first, models[0].dims
    if not first.size:
        raise fault(models[0].source, "there are no cases")
    each = sum(len(m.members) * m.first.sizes.get(m.member_dim, 1) for m in models)
    stored = first.encoding.get("preferred_chunks") or {}
    sizes = {
        dim: first.sizes[dim] if dim == whole else min(stored.get(dim, 1), first.sizes[dim])
        for dim in dims
    }
    for dim in dims:
        excess = math.ceil(each * math.prod(sizes.values()) / _LARGEST_CHUNK)
        sizes[dim] = sizes[dim] if dim == whole else math.ceil(sizes[dim] / excess)
    for dim in reversed(dims):
        factor = max(_VALUES_A_PIECE // (each * math.prod(sizes.values())), 1)
        sizes[dim] = min(sizes[dim] * factor, first.sizes[dim])
    starts = itertools.product(*(range(0, first.sizes[dim], sizes[dim]) for dim in dims))
    return [
        {dim: slice(k, k + sizes[dim]) for dim, k in zip(dims, start, strict=True)}
        for start in starts
    ]


def _rows(
    model: GridModel,
    where: _Place,
    dims: list[str],
    y: Any,
    labels: Mapping[str, np.ndarray],
    selection: Selection,
) -> Rows:
    def read(name: str) -> Any:
        try:
            return model.data[name].variable.isel(where, missing_dims="ignore").compute()
        except (OSError, RuntimeError) as error:
            raise fault(model.source, f"it is damaged ({error})", column=name) from None

    x = [read(name).transpose(*dims, ...).values for name in model.members]
    x = x if model.member_dim else [a[..., None] for a in x]
    y = y or {
        name: np.broadcast_to(_along(read(name), dims), x[0].shape[:-1]) for name in model.observed
    }
    dim = model.member_dim
    levels = quantile_levels(dim, model.data[dim].values) if dim else None
    x = x if levels is None else [a[..., levels.argsort()] for a in x]
    rows = rows_of_grid(x, y, dims, labels, selection, model.source)
    return rows if levels is None else rows._replace(levels=np.sort(levels))
