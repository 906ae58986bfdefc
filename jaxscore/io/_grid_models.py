"""A model's forecasts on a grid: its files, its members, and the labels it shares with others."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.io._archive import Request
from jaxscore.io._ensemble_rows import Selection, chosen
from jaxscore.io._labels import keys_of
from jaxscore.io._names import USUAL_MEMBER_DIMS, exact_name
from jaxscore.io._netcdf import chunked, open_grid, require_same_units
from jaxscore.io._observations import Observations
from jaxscore.io._source import fault

_xr = imported("xarray", "xarray")


class GridModel(NamedTuple):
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


def open_files(files: Sequence[Path]) -> Any:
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
        str(dim).lower() in USUAL_MEMBER_DIMS
        or data[dim].attrs.get("standard_name") == "realization"
    )


def with_members(selection: Selection, data: Any) -> Selection:
    """By default they are the one variable that has members."""
    ensembles = [
        n for n, a in data.data_vars.items() if any(_is_member_dim(data, d) for d in a.dims)
    ]
    names = ensembles or list(data.data_vars)
    if selection.members or len(names) != 1:
        return selection
    return selection._replace(members=[names])


def model_of(
    source: str, data: Any, request: Request, observations: Observations | None, notices: list[str]
) -> GridModel:
    names, selection = list(map(str, data.data_vars)), with_members(request.selection, data)
    observed, members = chosen(
        selection, names, "variable", notices, observations.names if observations else ()
    )
    y, x = ([data[names[i]] for i in own] for own in (observed, np.ravel(members)))
    dims = list(map(str, x[0].dims))
    if selection.member_dim is not None:
        member: str | None = exact_name(selection.member_dim, dims, "dimension")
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
    return GridModel(source, data, [str(a.name) for a in x], [str(a.name) for a in y], member)


def on_shared_labels(
    models: dict[str, GridModel], request: Request, notices: list[str]
) -> dict[str, GridModel]:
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
