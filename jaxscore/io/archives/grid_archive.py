"""Reading forecasts on grids from NetCDF, Zarr or xarray objects, one piece at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxscore.io.archives.archive import Archive, Cases, Grouping, Piece, Request, Source
from jaxscore.io.archives.grid_cases import Variables, case_labels, grid_cases
from jaxscore.io.archives.grid_models import GridModel, grid_models
from jaxscore.io.archives.grid_union import Union
from jaxscore.io.archives.join import Join, within
from jaxscore.io.archives.labels import Label
from jaxscore.io.archives.observations import Observations
from jaxscore.io.archives.roles import Roles, leftover
from jaxscore.io.archives.times import VALID_TIME
from jaxscore.io.tables.names import exact_name
from jaxscore.io.tables.source import MAX_BYTES, file_error

_Region = tuple[slice, ...]  # a piece's slice of each dimension
_VALUES_PER_PIECE = 2**22
_LARGEST_CHUNK = 2**25  # A stored chunk with more values than this is read in parts.


def read_grids(
    sources: Mapping[str, Source],
    sets: Mapping[str, xr.Dataset],
    observations: Observations | None,
    request: Request,
) -> Archive:
    """Return the archive of the sources, which are open as `sets`. Pieces are read when needed."""
    notices = list[str]()
    models = _models(sources, sets, observations, request, notices)
    first = next(iter(models.values()))
    dims, data, roles = first.dims, first.data, first.roles
    variable = roles.first("variable")
    if variable is not None and variable not in dims:
        if data[variable].ndim != 1 or data[variable].dims[0] not in dims:
            exact_name(variable, dims, "dimension")  # This raises the error.
        roles.of[str(data[variable].dims[0])] = "variable"
    request.require_variable(variable)
    whole = variable and str(data[variable].dims[0])
    union = Union.of(models, whole, request.dialect, notices)

    names = [
        str(name)
        for name in dict.fromkeys([*dims, *data.variables])
        if {*data[name].dims} <= {*dims}
    ]
    coordinates = [name for name in names if name in dims or name in data.coords]
    labels = {name: union.label(name, models) for name in coordinates}
    join = Join(observations, labels, roles, request, union.sizes) if observations else None
    for name in (name for name in (join.sources if join else ()) if name not in dims):
        union.require_agreement(name, roles.of.get(name, "case"), models, request.dialect)
    names += [VALID_TIME] if VALID_TIME in labels else []
    grouping = Grouping.of(request, list(dict.fromkeys(names)), roles, "coordinate")
    case = [exact_name(name, names, "coordinate") for name in request.case]
    labels |= {n: union.label(n, models) for n in (*case, *grouping.labels) if n not in labels}
    key = _checked_key(first, labels, join, [*case, *grouping.by, *grouping.cluster], notices)
    if observations or _is_archive(sources, models):
        grouping = _with_defaults(grouping, labels, roles, dims, whole)

    variables = None
    if variable and whole:
        variables = Variables.of(whole, dims, labels[variable].array.ravel(), request.select)
    shown = {n: labels[n] for n in (*dims, *case, *grouping.labels) if n != whole}
    grid, regions = _Grid(models, union, shown, variables, join), _regions(models, union, whole)

    def pieces() -> Iterator[Piece]:
        yield from _read_ahead(grid.piece, regions)
        notices.extend(join.report() if join else ())

    every = [*map(str, first.first.dims), *map(str, first.first.coords), *roles.of]
    own = roles.completed(every, key) | dict.fromkeys(first.members, "value")
    table = {"forecasts": own | dict.fromkeys(first.observed, "observation")}
    table |= {"observations": join.roles()} if join else {}
    notices += roles.notices
    return Archive(pieces, len(regions), grouping, table, notices)


def _models(
    sources: Mapping[str, Source],
    sets: Mapping[str, xr.Dataset],
    observations: Observations | None,
    request: Request,
    notices: list[str],
) -> dict[str, GridModel]:
    """Return every model's forecasts by the model's name."""
    theirs = [*observations.every_label, *observations.names] if observations else []
    known = [str(name) for data in sets.values() for name in (*data.dims, *data.variables)]
    request.require_known(known, theirs, "coordinate")
    models = dict[str, GridModel]()
    for name, data in sets.items():
        source = str(own[0]) if isinstance(own := sources[name], Sequence) else name
        for found, model in grid_models(name, source, data, request, observations, notices):
            if found in models:
                raise file_error(source, f"there are two models named {found}; rename one")
            models[found] = model
    return models


def _checked_key(
    model: GridModel,
    labels: Mapping[str, Label],
    join: Join | None,
    named: list[str],
    notices: list[str],
) -> list[str]:
    """Return the labels that identify a case. Raise an error if a dimension is left over."""
    roles, dims = model.roles, model.dims
    joined = [*(join.pairs.values() if join else map(str, model.data[model.observed[0]].dims))]

    def along(names: Sequence[str], dim: str) -> bool:
        return any(labels[n].codes.shape[dims.index(dim)] > 1 for n in names if n in labels)

    for dim in dims:
        if not along([dim], dim) or along([*joined, *roles.having("case")], dim):
            continue
        if not along(list(roles.times.values()), dim):
            if join and not along(named, dim):
                raise leftover(labels[dim], join.observations.source)
            notices.append(f"Every value of {dim} is scored against the same observation.")
        elif not join and along([roles.times.get("lead", "")], dim):
            notices.append(
                f"The observations do not vary with {dim}, so every lead meets the same one. To "
                "look them up at the start plus the lead, name this file in --obs-file too."
            )
    lead, valid = roles.times.get("lead"), roles.times.get("valid")
    if join and lead in dims and valid in dims and "start" not in roles.times:
        notices.append(
            f"{valid} is taken as the valid time at every {lead}. If it is the start, pass "
            f"--role {valid}=start."
        )
    if join and model.member_dim is None and len(model.members) == len(join.observations.names):
        notices.append(f"{model.source} has no member dimension, so it is one member.")
    return [*dims, *joined]


def _is_archive(sources: Mapping[str, Source], models: Mapping[str, GridModel]) -> bool:
    """Return whether there is more than one model, or more than a single file of modest size."""
    files = [path for own in sources.values() if isinstance(own, Sequence) for path in own]
    is_large = any(path.is_dir() or path.stat().st_size > MAX_BYTES for path in files)
    return len(models) > 1 or len(files) > 1 or is_large


def _with_defaults(
    grouping: Grouping,
    labels: Mapping[str, Label],
    roles: Roles,
    dims: list[str],
    whole: str | None,
) -> Grouping:
    """Return the grouping of an archive, which by default is by lead and clustered by start."""
    names = (roles.times.get("start"), roles.times.get("valid"), *dims)
    varying = (labels[name] for name in names if name and labels[name].codes.size > 1)
    usable = [a.name for a in varying if whole is None or a.codes.shape[dims.index(whole)] == 1]
    by = grouping.by or [name for name in usable if name == roles.times.get("lead")]
    cluster = grouping.cluster or [name for name in usable if name not in by][:1]
    return grouping._replace(by=by, cluster=cluster)


def _read_ahead(read: Callable[[_Region], Piece], regions: list[_Region]) -> Iterator[Piece]:
    """Yield the pieces, reading the next one in a thread while the current one is scored."""
    with ThreadPoolExecutor(1) as reader:
        pending = reader.submit(read, regions[0])
        for region in regions[1:]:
            ready, pending = pending.result(), reader.submit(read, region)
            yield ready
        yield pending.result()


def _regions(models: Mapping[str, GridModel], union: Union, whole: str | None) -> list[_Region]:
    """Return the regions of the grid to read as pieces. The dimension `whole` is never split.

    A region is made of whole stored chunks unless those are too large. Regions grow along the last
    dimensions first.
    """
    full = union.sizes
    per_point = sum(len(m.members) * m.first.sizes.get(m.member_dim, 1) for m in models.values())
    stored = next(iter(models.values())).first.encoding.get("preferred_chunks") or {}
    sizes = {
        dim: size if dim == whole else min(stored.get(dim, 1), size) for dim, size in full.items()
    }
    for dim in full:
        excess = math.ceil(per_point * math.prod(sizes.values()) / _LARGEST_CHUNK)
        sizes[dim] = sizes[dim] if dim == whole else math.ceil(sizes[dim] / excess)
    for dim in reversed(full):
        factor = max(_VALUES_PER_PIECE // (per_point * math.prod(sizes.values())), 1)
        sizes[dim] = min(sizes[dim] * factor, full[dim])
    slices = ([slice(k, k + n) for k in range(0, full[dim], n)] for dim, n in sizes.items())
    return list(itertools.product(*slices))


class _Grid(NamedTuple):
    """Everything that is needed to read a piece."""

    models: Mapping[str, GridModel]
    union: Union
    shown: Mapping[str, Label]  # the labels to put beside each case's scores
    variables: Variables | None
    join: Join | None

    def piece(self, region: _Region) -> Piece:
        """Read every model's cases in one region of the grid."""
        dims, source = list(self.union.sizes), next(iter(self.models.values())).source
        shape = tuple(
            len(range(n)[a]) for n, a in zip(self.union.sizes.values(), region, strict=True)
        )
        values = {name: a.values[within(a.codes, region)] for name, a in self.shown.items()}
        labels = case_labels(values, shape, self.variables, source)
        joined = None
        if self.join is not None:
            observed = np.moveaxis(self.join.at(shape, region), -1, 0)
            joined = dict(zip(self.join.observations.names, observed, strict=True))
        piece = Piece(labels, {})
        for name, model in self.models.items():
            places = {d: self.union.places[name][d][a] for d, a in zip(dims, region, strict=True)}
            x, y = _arrays(model, places, shape)
            cases = grid_cases(x, joined or y, labels, self.variables, model.levels, model.source)
            piece.models[name] = [self._only_present(cases, list(places.values()))]
        return piece

    def _only_present(self, cases: Cases, places: list[np.ndarray]) -> Cases:
        """Return the cases without those at which the model has no label."""
        if all((own >= 0).all() for own in places):
            return cases
        places = [a for k, a in enumerate(places) if not self.variables or k != self.variables.axis]
        kept = np.flatnonzero(np.min(np.broadcast_arrays(*np.ix_(*places)), 0) >= 0)
        members, y, labels = cases.members[kept], cases.y[kept], cases.labels.iloc[kept]
        return cases._replace(
            members=members, y=y, labels=labels, locate=lambda i: cases.locate(kept[i])
        )


def _arrays(
    model: GridModel, places: Mapping[str, np.ndarray], shape: tuple[int, ...]
) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Read a model's forecasts and any observations. Its first entry stands in for one it lacks."""
    dims = list(places)
    is_run = {dim: own[0] >= 0 and (np.diff(own) == 1).all() for dim, own in places.items()}
    index = {d: slice(a[0], a[-1] + 1) if is_run[d] else a.clip(0) for d, a in places.items()}

    def read(name: str) -> xr.Variable:
        try:
            return model.data[name].variable.isel(index, missing_dims="ignore").compute()
        except (OSError, RuntimeError) as error:
            raise file_error(model.source, f"it is damaged ({error})", column=name) from None

    x = [read(name).transpose(*dims, ...).values for name in model.members]
    y = {name: np.broadcast_to(read(name).set_dims(dims).values, shape) for name in model.observed}
    return (x if model.member_dim else [a[..., None] for a in x]), y
