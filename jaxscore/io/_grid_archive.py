"""Forecasts on grids, in NetCDF or Zarr, read a piece at a time."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.io._archive import Archive, Grouping, Request
from jaxscore.io._ensemble_rows import Rows, Selection, chosen, quantile_levels, rows_of_grid
from jaxscore.io._labels import VALID_TIME, Times, keys_of, valid_times
from jaxscore.io._netcdf import chunked, open_grid, require_same_units
from jaxscore.io._observations import Observations, read_observations
from jaxscore.io._source import MOST_BYTES, fault
from jaxscore.io._table import find_name

_xr = imported("xarray", "xarray")

_USUAL_MEMBER_DIMS = (
    "member",
    "members",
    "number",
    "realization",
    "ensemble",
    "ens",
    "sample",
    "quantile",
)
_VALUES_A_PIECE = 2**22
_LARGEST_CHUNK = 2**25  # values, past which a stored chunk is not read whole


class _Model(NamedTuple):
    source: str
    data: Any  # a Dataset
    members: list[str]  # its variables, those of each observed one together
    observed: list[str]  # likewise, unless they lie in another file
    member_dim: str | None

    @property
    def first(self) -> Any:
        return self.data[self.members[0]]

    @property
    def dims(self) -> list[str]:
        return [str(dim) for dim in self.first.dims if dim != self.member_dim]


def read_grids(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    notices, selection = list[str](), request.selection
    sets = {name: _opened(files) for name, files in models.items()}
    observations = None
    if request.obs_file is not None:
        like = [
            name
            for group in _with_members(selection, next(iter(sets.values()))).members
            for name in group
        ]
        observations = read_observations(
            request.obs_file, selection.observations, like, request.dialect
        )
    grids = {
        name: _model(str(models[name][0]), data, request, observations, notices)
        for name, data in sets.items()
    }
    grids = _aligned(grids, request, notices)
    lead = next(iter(grids.values()))
    dims, data = lead.dims, lead.data
    labels = {
        str(n): data[n].variable for n in (*dims, *data.variables) if set(data[n].dims) <= set(dims)
    }
    coordinates = {name: one.attrs for name, one in labels.items() if name in (*dims, *data.coords)}
    times, summed = Times.of(coordinates, request.start, on_grid=True), []
    if observations is not None:
        valid, period = times.valid or times.start, "s"
        if times.is_summed:
            (labels[VALID_TIME], period), valid = _valid_times(labels, times, request), VALID_TIME
            summed = [VALID_TIME]
            notices.append(f"{VALID_TIME} is {times.start} plus {times.lead}.")
        observations.join(
            {name: data.sizes.get(name) for name in (*coordinates, *summed)}, valid, period
        )
    grouping = Grouping.of(request, list(labels), times, "coordinate")
    variable = selection.variable_dim and dims[find_name(selection.variable_dim, dims, "dimension")]
    files = [path for own in models.values() for path in own]
    if observations or files[1:] or files[0].is_dir() or files[0].stat().st_size > MOST_BYTES:
        usable = [
            n
            for n in (times.start, times.valid, *dims)
            if n and labels[n].size > 1 and variable not in labels[n].dims
        ]
        by = [n for n in usable if n == times.lead] if not selection.by else grouping.by
        grouping = grouping._replace(
            by=by, cluster=grouping.cluster or [n for n in usable if n not in by][:1]
        )
    case = [list(labels)[find_name(name, list(labels), "coordinate")] for name in selection.case]
    selection = selection._replace(case=case, by=grouping.labels, variable_dim=variable)
    joined = list(observations.pairs.values()) if observations else []
    labels = {
        name: labels[name].load()
        for name in dict.fromkeys([*dims, *case, *grouping.labels, *joined])
    }

    def read(where: dict[str, slice]) -> dict[str, list[Rows]]:
        own = {
            name: _along(label.isel(where, missing_dims="ignore"), dims)
            for name, label in labels.items()
        }
        shape = tuple(len(range(data.sizes[dim])[where[dim]]) for dim in dims)
        y = None
        if observations is not None:
            observed = np.moveaxis(observations.at(own, shape), -1, 0)
            y = dict(zip(observations.names, observed, strict=True))
        shown = {name: own[name] for name in (*dims, *case, *grouping.labels)}
        return {
            name: [_rows(model, where, dims, y, shown, selection)] for name, model in grids.items()
        }

    def pieces() -> Iterator[dict[str, list[Rows]]]:
        with ThreadPoolExecutor(1) as reader:  # the next piece is read while this one is scored
            pending = reader.submit(read, places[0])
            for where in places[1:]:
                ready, pending = pending.result(), reader.submit(read, where)
                yield ready
            yield pending.result()
        notices.extend(observations.account() if observations else ())

    places = _places(list(grids.values()), variable)
    return Archive(pieces(), len(places), grouping, notices, is_aligned=True)


def _opened(files: Sequence[Path]) -> Any:
    """Several files are joined, on Dask, along the coordinate in which they differ."""
    first, *others = sets = [open_grid(path) for path in files]
    if not others:
        return first
    differing = [
        n
        for n, c in first.coords.items()
        if c.ndim <= 1 and not c.variable.equals(others[0].variables.get(n))
    ]
    differing.sort(key=lambda name: (name not in first.dims, "valid" in str(name)))
    if not differing:
        raise fault(str(files[1]), f"it has the same coordinates as {files[0]}; keep one")
    along = differing[0] if not first[differing[0]].ndim else first[differing[0]].dims[0]
    try:
        lazy = [
            data.assign({name: chunked(data[name]) for name in data.data_vars}) for data in sets
        ]
        data = _xr.concat(
            lazy, along, data_vars="all", coords="different", compat="equals", join="exact"
        )
    except (ValueError, KeyError) as error:
        raise fault(
            str(files[0].parent), f"its files cannot be joined along {along} ({error})"
        ) from None
    if along in data.indexes and data.indexes[along].has_duplicates:
        raise fault(str(files[0].parent), f"two of its files hold the same {along}; keep one")
    for name in first.data_vars:
        require_same_units(
            {
                f"{name} of {path}": one[name].attrs.get("units")
                for path, one in zip(files, sets, strict=True)
            }
        )
    return data


def _is_member_dim(data: Any, dim: Any) -> bool:
    return (
        str(dim).lower() in _USUAL_MEMBER_DIMS
        or data[dim].attrs.get("standard_name") == "realization"
    )


def _with_members(selection: Selection, data: Any) -> Selection:
    """By default they are the one variable that has members."""
    with_members = [
        n for n, a in data.data_vars.items() if any(_is_member_dim(data, d) for d in a.dims)
    ]
    names = with_members or list(data.data_vars)
    if selection.members or len(names) != 1:
        return selection
    return selection._replace(members=[names])


def _model(
    source: str, data: Any, request: Request, observations: Observations | None, notices: list[str]
) -> _Model:
    names, selection = list(map(str, data.data_vars)), _with_members(request.selection, data)
    observed, members = chosen(
        selection, names, "variable", notices, observations.names if observations else ()
    )
    y, x = ([data[names[i]] for i in own] for own in (observed, np.ravel(members)))
    dims = list(map(str, x[0].dims))
    if selection.member_dim is not None:
        member: str | None = dims[find_name(selection.member_dim, dims, "dimension")]
    else:
        spare = [dim for dim in dims if not y or dim not in y[0].dims]
        usual = [dim for dim in spare if _is_member_dim(data, dim)]
        candidates = usual or ([] if len(members[0]) > 1 or not y else spare)
        if candidates[1:]:
            raise fault(
                source, f"the members may lie along {' or '.join(spare)}; pass --member-dim"
            )
        member = next(iter(candidates), None)
    kept = [dim for dim in dims if dim != member]
    if any(set(a.dims) != set(dims) for a in x) or any(set(a.dims) - set(kept) for a in y):
        raise fault(
            source, f"the members have dimensions {dims}; each observation needs some of {kept}"
        )
    if observations and member is None and len(members[0]) == 1:
        notices.append(
            f"{source} has no dimension of members, so it is one member. See --member-dim."
        )
    truths = (
        zip(observations.names, observations.units, strict=True)
        if observations
        else ((a.name, a.attrs.get("units")) for a in y)
    )
    for (name, unit), own in zip(truths, members, strict=True):
        units = {f"{names[i]} of {source}": data[names[i]].attrs.get("units") for i in own}
        require_same_units({} if request.ignore_units else units | {f"the observed {name}": unit})
    return _Model(source, data, [str(a.name) for a in x], [str(a.name) for a in y], member)


def _aligned(models: dict[str, _Model], request: Request, notices: list[str]) -> dict[str, _Model]:
    """On the labels that they all have, in the first's order."""
    first, *others = models.values()
    for model in others:
        if set(model.dims) != set(first.dims):
            raise fault(
                model.source,
                f"its dimensions are {model.dims}, but those of {first.source} are {first.dims}",
            )
    for dim in first.dims if others else ():
        labels = [model.data[dim] for model in models.values()]
        require_same_units(
            {
                f"{dim} of {m.source}": a.attrs.get("units")
                for m, a in zip(models.values(), labels, strict=True)
                if a.dtype.kind in "iuf" and "degree" not in str(a.attrs.get("units"))
            }
        )
        places = [
            {key: i for i, key in enumerate(keys_of(a.values, dim, request.dialect))}
            for a in labels
        ]
        shared = [key for key in places[0] if all(key in own for own in places)]
        if not shared or (dim not in first.data.coords and len({a.size for a in labels}) > 1):
            raise ValueError(
                f"The models share no labelled {dim}. Put one model's files in one folder."
            )
        if any(list(own) != shared for own in places):
            notices.append(
                f"The models share {len(shared):,} of up to {max(map(len, places)):,} "
                f"values of {dim}."
            )
            models = {
                name: model._replace(data=model.data.isel({dim: [own[key] for key in shared]}))
                for (name, model), own in zip(models.items(), places, strict=True)
            }
    return models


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


def _places(models: list[_Model], whole: str | None) -> list[dict[str, slice]]:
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
    model: _Model,
    where: dict[str, slice],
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
    levels = model.member_dim and quantile_levels(
        model.member_dim, model.data[model.member_dim].values
    )
    if not isinstance(levels, np.ndarray):
        return rows_of_grid(x, y, dims, labels, selection, model.source, [])
    x = [a[..., levels.argsort()] for a in x]
    rows = rows_of_grid(x, y, dims, labels, selection, model.source, [])
    return rows._replace(levels=np.sort(levels))
