"""Opening each model's forecasts on a grid, and giving its dimensions their roles."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxscore.io.archives.archive import Request, Source
from jaxscore.io.archives.labels import Label, standard_word
from jaxscore.io.archives.netcdf import (
    as_dataset,
    chunked,
    coordinate_labels,
    open_grid,
    require_same_units,
    with_values,
)
from jaxscore.io.archives.observations import Observations
from jaxscore.io.archives.roles import Roles, Setting, agreed_role, assign_roles, quantile_levels
from jaxscore.io.archives.selection import level_names, levels_in_names, scoring_notices
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.source import file_error


class GridModel(NamedTuple):
    """One model's forecasts on a grid, with the names of the variables to score."""

    source: str
    data: xr.Dataset
    members: list[str]  # the forecast variables, grouped by the variable that they forecast
    observed: list[str]  # the observed variables, or none if they are in another file
    member_dim: str | None
    levels: np.ndarray | None  # of the members, in their stored order, if they are quantiles
    roles: Roles

    @property
    def first(self) -> xr.DataArray:
        """The first forecast variable. The others have the same dimensions."""
        return self.data[self.members[0]]

    @property
    def dims(self) -> list[str]:
        """The dimensions of the forecasts, without the dimension of members."""
        return [str(dim) for dim in self.first.dims if dim != self.member_dim]


def open_source(source: Source) -> xr.Dataset:
    """Return the dataset in a model's files, or the one that is already in memory."""
    return _open_files(source) if isinstance(source, Sequence) else as_dataset(source)


def _open_files(files: Sequence[Path]) -> xr.Dataset:
    """Return one model's files as a dataset, joined lazily along the coordinate that differs."""
    first, *others = sets = [open_grid(path) for path in files]
    if not others:
        return first
    second = others[0].variables
    coordinates = ((name, c.variable) for name, c in first.coords.items() if c.ndim <= 1)
    differing = [name for name, c in coordinates if not c.equals(second.get(name))]
    differing.sort(key=lambda name: (name not in first.dims, "valid" in str(name)))
    if not differing:
        raise file_error(str(files[1]), f"it has the same coordinates as {files[0]}; keep one")
    along = differing[0] if not first[differing[0]].ndim else first[differing[0]].dims[0]
    folder = str(files[0].parent)
    try:
        lazy = [one.assign({name: chunked(one[name]) for name in one.data_vars}) for one in sets]
        data = xr.concat(
            lazy, along, data_vars="all", coords="different", compat="equals", join="exact"
        )
    except (ValueError, KeyError) as error:
        raise file_error(folder, f"its files cannot be joined along {along} ({error})") from None
    if along in data.indexes and data.indexes[along].has_duplicates:
        raise file_error(folder, f"two of its files hold the same {along}; keep one")
    for name in first.data_vars:
        pairs = zip(files, sets, strict=True)
        require_same_units({f"{name} of {f}": one[name].attrs.get("units") for f, one in pairs})
    return data


def _lists_members(data: xr.Dataset, dim: Hashable) -> bool:
    labels = [data[dim], *(label for label in data.coords.values() if label.dims == (dim,))]
    return any(
        agreed_role(str(label.name)) in ("member", "level")
        or label.attrs.get("standard_name") == "realization"
        for label in labels
    )


def default_forecasts(data: xr.Dataset) -> list[str]:
    """Return the variables to score if the user names none, or nothing if that is not clear.

    The default is the only variable that has a dimension of members, or else the only variable.
    """
    names = list(map(str, data.data_vars))
    names = [n for n in names if any(_lists_members(data, dim) for dim in data[n].dims)] or names
    return level_names(names) if names[1:] else names


def grid_models(
    name: str,
    source: str,
    data: xr.Dataset,
    request: Request,
    observations: Observations | None,
    notices: list[str],
) -> Iterator[tuple[str, GridModel]]:
    """Yield the name and the forecasts of each model in a dataset, which usually holds one."""
    data = with_values(data, request.where, source)
    names, elsewhere = list(map(str, data.data_vars)), observations.names if observations else ()
    places, groups = request.columns(names, "variable", default_forecasts(data), elsewhere)
    observed, members = [names[i] for i in places], [[names[i] for i in own] for own in groups]
    notices += scoring_notices(elsewhere or observed, members)
    x, y = [data[one] for own in members for one in own], [data[one] for one in observed]
    dims = list(map(str, x[0].dims))
    if not x[0].size:
        raise file_error(source, "there are no cases")
    labels = coordinate_labels(data, dict.fromkeys([*dims, *x[0].coords]), dims, source)
    roles = _roles(labels, x[0], y, request, observations)
    member = _member_dim(roles, x[0], y, len(members[0]) == 1, request, source)
    kept = [dim for dim in dims if dim != member]
    if any(set(a.dims) != set(dims) for a in x) or any(set(a.dims) - set(kept) for a in y):
        cause = f"the members have dimensions {dims}; each observation needs some of {kept}"
        raise file_error(source, cause)
    truths = observations.units if observations else [(a.name, a.attrs.get("units")) for a in y]
    for (truth, unit), own in zip(truths, members, strict=True):
        units = {f"{one} of {source}": data[one].attrs.get("units") for one in own}
        require_same_units({} if request.ignore_units else units | {f"the observed {truth}": unit})

    levels = levels_in_names(members[0]) if member is None and len(members) == 1 else None
    if level := roles.first("level"):
        levels = quantile_levels(labels[level])[labels[level].codes.ravel()]
    if levels is not None and (len(np.unique(levels)) < len(levels) or np.isnan(levels).any()):
        raise file_error(source, f"each entry of {level} must have a level of its own")
    model = GridModel(source, data, [str(a.name) for a in x], observed, member, levels, roles)
    label = labels.get(roles.first("model") or "")
    if label is None or label.codes.size == 1:
        yield name, model
        return
    for place, code in enumerate(label.codes.ravel()):
        own_data = data.isel({_dimension_of(data[label.name], source): place}, drop=True)
        yield label.texts[code], model._replace(data=own_data)


def _roles(
    labels: dict[str, Label],
    x: xr.DataArray,
    y: list[xr.DataArray],
    request: Request,
    observations: Observations | None,
) -> Roles:
    """Return the roles of the dimensions and coordinates of the forecasts `x`."""
    given = request.given_roles(labels, "dimension")
    observed = observations.words if observations else {standard_word(str(d)) for d in y[0].dims}
    if not observations:  # A coordinate along the observations' dimensions does not list members.
        observed |= {standard_word(n) for n in labels if x[n].ndim and {*x[n].dims} <= {*y[0].dims}}
    return assign_roles(
        labels,
        given,
        Setting(request.dialect, True, True, observed, bool(observations), request.lead_unit),
    )


def _member_dim(
    roles: Roles,
    x: xr.DataArray,
    y: list[xr.DataArray],
    is_alone: bool,
    request: Request,
    source: str,
) -> str | None:
    """Return the dimension of the members, and record its role if only the observations reveal it.

    `is_alone` says that each observed variable has only one forecast variable.
    """
    if name := roles.first("member", "level"):
        if not x[name].ndim:
            return None
        roles.of[dim := _dimension_of(x[name], source)] = roles.of[name]
        return dim
    spare = [str(dim) for dim in x.dims if y and is_alone and dim not in y[0].dims]
    if len(spare) > 1 and (unnamed := [dim for dim in spare if dim not in roles.of]):
        spare = unnamed
    chosen = [dim for dim in spare if dim not in roles.of or folded(dim) not in request.label_words]
    spare = [dim for dim in chosen if roles.of.get(dim, "model") == "model"]
    if spare[1:]:
        raise file_error(
            source, f"the members may lie along {' or '.join(spare)}; pass --member-dim"
        )
    roles.of |= dict.fromkeys(spare, "member")
    return next(iter(spare), None)


def _dimension_of(label: xr.DataArray, source: str) -> str:
    if label.ndim > 1:
        raise file_error(source, f"{label.name} must lie along one dimension, not {label.dims}")
    return str(label.dims[0])
