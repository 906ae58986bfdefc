"""Opening each model's forecasts on a grid, finding its members, and aligning the models."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxscore.io.archives.archive import Request
from jaxscore.io.archives.ensemble_rows import Selection, select_columns
from jaxscore.io.archives.labels import label_keys
from jaxscore.io.archives.netcdf import chunked, open_grid, require_same_units
from jaxscore.io.archives.observations import Observations
from jaxscore.io.tables.names import USUAL_MEMBER_DIMS, exact_name
from jaxscore.io.tables.source import file_error


class GridModel(NamedTuple):
    """One model's forecasts on a grid, with the names of the variables to score."""

    source: str
    data: xr.Dataset
    members: list[str]  # the forecast variables, grouped by the variable that they forecast
    observed: list[str]  # the observed variables, or none if they are in another file
    member_dim: str | None

    @property
    def first(self) -> xr.DataArray:
        """The first forecast variable. The others have the same dimensions."""
        return self.data[self.members[0]]

    @property
    def dims(self) -> list[str]:
        """The dimensions of the forecasts, without the dimension of members."""
        return [str(dim) for dim in self.first.dims if dim != self.member_dim]


def open_files(files: Sequence[Path]) -> xr.Dataset:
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


def _is_member_dim(data: xr.Dataset, dim: Hashable) -> bool:
    is_usual = str(dim).lower() in USUAL_MEMBER_DIMS
    return is_usual or data[dim].attrs.get("standard_name") == "realization"


def with_members(selection: Selection, data: xr.Dataset) -> Selection:
    """Return the selection, with a default for the forecast variable if the user has named none.

    The default is the only variable that has a dimension of members, or else the only variable.
    """
    names = list(map(str, data.data_vars))
    names = [n for n in names if any(_is_member_dim(data, dim) for dim in data[n].dims)] or names
    if selection.members or len(names) != 1:
        return selection
    return selection._replace(members=[names])


def grid_model(
    source: str,
    data: xr.Dataset,
    request: Request,
    observations: Observations | None,
    notices: list[str],
) -> GridModel:
    """Return a dataset's forecasts as a model, after checking their dimensions and units."""
    names, selection = list(map(str, data.data_vars)), with_members(request.selection, data)
    elsewhere = observations.names if observations else ()
    observed, members = select_columns(selection, names, "variable", notices, elsewhere)
    y, x = ([data[names[i]] for i in own] for own in (observed, np.ravel(members)))
    dims = list(map(str, x[0].dims))
    if selection.member_dim is not None:
        member: str | None = exact_name(selection.member_dim, dims, "dimension")
    else:
        spare = [dim for dim in dims if not y or dim not in y[0].dims]
        usual = [dim for dim in spare if _is_member_dim(data, dim)]
        candidates = usual or ([] if len(members[0]) > 1 or not y else spare)
        if candidates[1:]:
            raise file_error(
                source, f"the members may lie along {' or '.join(spare)}; pass --member-dim"
            )
        member = next(iter(candidates), None)
    kept = [dim for dim in dims if dim != member]
    if any(set(a.dims) != set(dims) for a in x) or any(set(a.dims) - set(kept) for a in y):
        cause = f"the members have dimensions {dims}; each observation needs some of {kept}"
        raise file_error(source, cause)
    if observations and member is None and len(members[0]) == 1:
        notices.append(f"{source} has no member dimension, so it is one member. See --member-dim.")
    truths = observations.units if observations else [(a.name, a.attrs.get("units")) for a in y]
    for (name, unit), own in zip(truths, members, strict=True):
        units = {f"{names[i]} of {source}": data[names[i]].attrs.get("units") for i in own}
        require_same_units({} if request.ignore_units else units | {f"the observed {name}": unit})
    return GridModel(source, data, [str(a.name) for a in x], [str(a.name) for a in y], member)


def on_shared_labels(
    models: dict[str, GridModel], request: Request, notices: list[str]
) -> dict[str, GridModel]:
    """Return the models restricted to the labels that they all have, in the first model's order."""
    first, *others = models.values()
    for model in others:
        if set(model.dims) != set(first.dims):
            cause = f"its dimensions are {model.dims}, but those of {first.source} are {first.dims}"
            raise file_error(model.source, cause)
    for dim in first.dims if others else ():
        labels, places, units = [model.data[dim] for model in models.values()], [], {}
        for model, label in zip(models.values(), labels, strict=True):
            if label.dtype.kind in "iuf" and "degree" not in str(label.attrs.get("units")):
                units[f"{dim} of {model.source}"] = label.attrs.get("units")
            places.append(
                {k: i for i, k in enumerate(label_keys(label.values, dim, request.dialect))}
            )
        require_same_units(units)
        shared = [key for key in places[0] if all(key in own for own in places)]
        if not shared or (dim not in first.data.coords and len({a.size for a in labels}) > 1):
            advice = "If the files belong to one model, put them in one folder."
            raise ValueError(f"The models share no labelled {dim}. {advice}")
        if any(list(own) != shared for own in places):
            most = max(map(len, places))
            notices.append(f"The models share {len(shared):,} of up to {most:,} values of {dim}.")
            models = {
                name: model._replace(data=model.data.isel({dim: [own[key] for key in shared]}))
                for (name, model), own in zip(models.items(), places, strict=True)
            }
    return models
