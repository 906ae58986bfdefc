"""Reading forecasts on grids from NetCDF or Zarr, one piece at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from jaxscore.io.archives.archive import Archive, Grouping, Piece, Request
from jaxscore.io.archives.ensemble_rows import Rows, Selection, quantile_levels, rows_of_grid
from jaxscore.io.archives.grid_models import (
    GridModel,
    grid_model,
    on_shared_labels,
    open_files,
    with_members,
)
from jaxscore.io.archives.labels import VALID_TIME, Times, valid_times
from jaxscore.io.archives.observations import Observations, read_observations
from jaxscore.io.tables.names import exact_name
from jaxscore.io.tables.source import MAX_BYTES, file_error

_Region = dict[str, slice]  # a piece's slice of each dimension
_VALUES_PER_PIECE = 2**22
_LARGEST_CHUNK = 2**25  # A stored chunk with more values than this is read in parts.


def read_grids(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    """Return the archive of these models' grids, whose pieces are read as they are needed."""
    notices, selection = list[str](), request.selection
    grids, observations = _opened(models, request, notices)
    dims, data = (model := next(iter(grids.values()))).dims, model.data
    names = (name for name in (*dims, *data.variables) if set(data[name].dims) <= set(dims))
    labels = {str(name): data[name].variable for name in names}
    coordinates = {name: one.attrs for name, one in labels.items() if name in (*dims, *data.coords)}
    times = Times.of(coordinates, request.start, on_grid=True)
    if observations is not None:
        valid, period, joinable = times.valid or times.start, "s", list(coordinates)
        if times.needs_valid_time:
            labels[VALID_TIME], period = _valid_times(labels, times, request)
            valid, joinable = VALID_TIME, [*joinable, VALID_TIME]
            notices.append(f"{VALID_TIME} is {times.start} plus {times.lead}.")
        observations.join({name: data.sizes.get(name) for name in joinable}, valid, period)

    grouping = Grouping.of(request, list(labels), times, "coordinate")
    variable = selection.variable_dim and exact_name(selection.variable_dim, dims, "dimension")
    first, *others = (path for own in models.values() for path in own)
    if observations or others or first.is_dir() or first.stat().st_size > MAX_BYTES:
        varying = (n for n in (times.start, times.valid, *dims) if n and labels[n].size > 1)
        usable = [name for name in varying if variable not in labels[name].dims]
        by = grouping.by or [name for name in usable if name == times.lead]
        cluster = grouping.cluster or [name for name in usable if name not in by][:1]
        grouping = grouping._replace(by=by, cluster=cluster)
    case = [exact_name(name, list(labels), "coordinate") for name in selection.case]
    selection = selection._replace(case=case, by=grouping.labels, variable_dim=variable)

    joined = observations.pairs.values() if observations else ()
    needed = {name: labels[name].load() for name in (*dims, *case, *grouping.labels, *joined)}
    regions = _regions(list(grids.values()), variable)

    def pieces() -> Iterator[Piece]:
        yield from _read_ahead(partial(_piece, grids, observations, needed, selection), regions)
        notices.extend(observations.report() if observations else ())

    return Archive(pieces(), len(regions), grouping, notices, is_aligned=True)


def _opened(
    models: Mapping[str, Sequence[Path]], request: Request, notices: list[str]
) -> tuple[dict[str, GridModel], Observations | None]:
    """Return the models on their shared labels, and any separate file of observations."""
    sets, observations = {name: open_files(files) for name, files in models.items()}, None
    if request.obs_file is not None:
        selection = with_members(request.selection, next(iter(sets.values())))
        like = [name for group in selection.members for name in group]
        observations = read_observations(
            request.obs_file, selection.observations, like, request.dialect
        )
    grids = {
        name: grid_model(str(models[name][0]), data, request, observations, notices)
        for name, data in sets.items()
    }
    return on_shared_labels(grids, request, notices), observations


def _read_ahead(read: Callable[[_Region], Piece], regions: list[_Region]) -> Iterator[Piece]:
    """Yield the pieces, reading the next one in a thread while the current one is scored."""
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(read, regions[0])
        for region in regions[1:]:
            ready, pending = pending.result(), reader.submit(read, region)
            yield ready
        yield pending.result()


def _piece(
    grids: Mapping[str, GridModel],
    observations: Observations | None,
    labels: Mapping[str, xr.Variable],
    selection: Selection,
    region: _Region,
) -> Piece:
    """Read every model's rows in one region of the grid."""
    dims, sizes = (first := next(iter(grids.values()))).dims, first.data.sizes
    own = {name: _along(a.isel(region, missing_dims="ignore"), dims) for name, a in labels.items()}
    y = None
    if observations is not None:
        shape = tuple(len(range(sizes[dim])[region[dim]]) for dim in dims)
        observed = np.moveaxis(observations.at(own, shape), -1, 0)
        y = dict(zip(observations.names, observed, strict=True))
    shown = {name: own[name] for name in (*dims, *selection.case, *selection.by)}
    return {name: [_rows(grid, region, dims, y, shown, selection)] for name, grid in grids.items()}


def _along(label: xr.Variable, dims: list[str]) -> np.ndarray:
    """Return a label's values with one axis per dimension, of length 1 where it does not vary."""
    return label.set_dims(dims).values


def _valid_times(
    labels: Mapping[str, xr.Variable], times: Times, request: Request
) -> tuple[xr.Variable, str]:
    """Return the start plus the lead as a variable, and the period that each time stands for."""
    start, lead = (labels[str(name)] for name in times[:2])
    dims = list(dict.fromkeys(map(str, (*start.dims, *lead.dims))))
    unit = request.lead_unit or lead.attrs.get("units")
    starts, leads = _along(start, dims), _along(lead, dims)
    values, period = valid_times(starts, leads, times, unit, request.dialect)
    return xr.Variable(dims, values), period


def _regions(models: list[GridModel], whole: str | None) -> list[_Region]:
    """Return the regions of the grid to read as pieces. The dimension `whole` is never split.

    A region is made of whole stored chunks unless those are too large. Regions grow along the last
    dimensions first.
    """
    first, dims = models[0].first, models[0].dims
    if not first.size:
        raise file_error(models[0].source, "there are no cases")
    per_point = sum(len(m.members) * m.first.sizes.get(m.member_dim, 1) for m in models)
    stored = first.encoding.get("preferred_chunks") or {}
    sizes = {dim: min(stored.get(dim, 1), first.sizes[dim]) for dim in dims}
    if whole in sizes:
        sizes[whole] = first.sizes[whole]
    for dim in dims:
        excess = math.ceil(per_point * math.prod(sizes.values()) / _LARGEST_CHUNK)
        sizes[dim] = sizes[dim] if dim == whole else math.ceil(sizes[dim] / excess)
    for dim in reversed(dims):
        factor = max(_VALUES_PER_PIECE // (per_point * math.prod(sizes.values())), 1)
        sizes[dim] = min(sizes[dim] * factor, first.sizes[dim])
    slices = ([slice(k, k + n) for k in range(0, first.sizes[dim], n)] for dim, n in sizes.items())
    return [dict(zip(dims, region, strict=True)) for region in itertools.product(*slices)]


def _rows(
    model: GridModel,
    region: _Region,
    dims: list[str],
    y: Mapping[str, np.ndarray] | None,
    labels: Mapping[str, np.ndarray],
    selection: Selection,
) -> Rows:
    """Read one model's rows in a region. `y` holds the observations if they are in another file."""

    def read(name: str) -> xr.Variable:
        try:
            return model.data[name].variable.isel(region, missing_dims="ignore").compute()
        except (OSError, RuntimeError) as error:
            raise file_error(model.source, f"it is damaged ({error})", column=name) from None

    x = [read(name).transpose(*dims, ...).values for name in model.members]
    x = x if model.member_dim else [a[..., None] for a in x]
    shape = x[0].shape[:-1]
    y = y or {name: np.broadcast_to(_along(read(name), dims), shape) for name in model.observed}
    dim = model.member_dim
    levels = quantile_levels(dim, model.data[dim].values) if dim else None
    x = x if levels is None else [a[..., levels.argsort()] for a in x]
    rows = rows_of_grid(x, y, dims, labels, selection, model.source)
    return rows if levels is None else rows._replace(levels=np.sort(levels))
