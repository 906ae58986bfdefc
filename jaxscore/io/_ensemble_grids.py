"""Ensembles on grids, in .npz and NetCDF files."""

import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxscore.core.extras import imported
from jaxscore.io._ensemble_rows import Rows, Selection, chosen
from jaxscore.io._rows import require_cells
from jaxscore.io._source import fault
from jaxscore.io._table import find_name

_USUAL_MEMBER_DIMS = ("member", "members", "number", "realization", "ensemble", "ens")


def floats_in(values: Any, source: str, name: str) -> np.ndarray:
    if values.dtype.kind not in "biufO":
        raise fault(source, f"it holds {values.dtype}, not numbers", column=name)
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise fault(source, "it does not hold one number a cell", column=name) from None


def stripped(values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind not in "OSU":
        return values
    texts = (a.decode(errors="replace") if isinstance(a, bytes) else str(a) for a in values.flat)
    return np.array([text.strip() for text in texts], object).reshape(values.shape)


def from_npz(source: str, selection: Selection) -> Rows:
    with np.load(source, allow_pickle=False) as file:
        names, notices = list(file), list[str]()

        def array(name: str) -> np.ndarray:
            try:
                return file[name]
            except (ValueError, zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise fault(source, f"the array {name!r} cannot be read ({error})") from None

        observed, members = chosen(selection, names, "array", notices)
        y, x = ([array(names[i]) for i in own] for own in (observed, np.ravel(members)))
        keys = [names[find_name(key, names, "array")] for key in (*selection.case, *selection.by)]
        labels = {key: array(key) for key in keys}
    selection = selection._replace(case=keys[: len(selection.case)], by=keys[len(selection.case) :])
    if len({a.shape for a in x}) > 1 or len({a.shape for a in y}) > 1:
        raise fault(source, "the arrays of the several variables or members differ in shape")
    dims = [f"axis {k}" for k in range(x[0].ndim)]
    axis = (
        None
        if x[0].shape == y[0].shape
        else _member_axis(x[0].shape, y[0].shape, selection, source)
    )
    variable = selection.variable_dim and _axis(selection.variable_dim, len(dims), source)
    if variable is None and axis == len(dims) - 2 > 0:
        variable = len(dims) - 1
        notices.append(f"Read {x[0].shape} as cases, members and variables.")
    if variable is not None and variable == axis:
        raise fault(source, "the members and the variables cannot share an axis")
    kept = [dim for k, dim in enumerate(dims) if k != axis]
    for key, label in labels.items():
        if label.shape != y[0].shape[: label.ndim]:
            raise fault(
                source, f"{key!r} has shape {label.shape}, which {y[0].shape} does not start with"
            )
        labels[key] = label.reshape(label.shape + (1,) * (y[0].ndim - label.ndim))
    labels |= dict(zip(kept, np.indices(y[0].shape, sparse=True), strict=True))
    x = [a[..., None] if axis is None else np.moveaxis(a, axis, -1) for a in x]
    selection = selection._replace(variable_dim=None if variable is None else dims[int(variable)])
    named = [names[i] for i in observed]
    return _from_grid(x, dict(zip(named, y, strict=True)), kept, labels, selection, source, notices)


def _axis(text: str, ndim: int, source: str) -> int:
    if text not in map(str, range(-ndim, ndim)):
        raise fault(source, f"an axis is a number from 0 to {ndim - 1}, not {text!r}")
    return int(text) % ndim


def _member_axis(x: tuple[int, ...], y: tuple[int, ...], selection: Selection, source: str) -> int:
    axes = (
        range(len(x))
        if selection.member_dim is None
        else [_axis(selection.member_dim, len(x), source)]
    )
    fitting = [k for k in axes if x[:k] + x[k + 1 :] == y]
    if not fitting:
        raise fault(
            source, f"the members' shape {x} is not the observations' {y} with a member axis"
        )
    if fitting[1:]:
        choices = " or ".join(map(str, fitting))
        raise fault(source, f"the members of {x} may lie on axis {choices}; pass --member-dim")
    return fitting[0]


def from_netcdf(source: str, selection: Selection) -> Rows:
    xarray, notices = imported("xarray", "xarray"), list[str]()
    try:
        data = xarray.open_dataset(source, decode_timedelta=False)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise fault(source, f"it cannot be read as NetCDF ({str(error).splitlines()[0]})") from None
    with data:
        names = list(map(str, data.data_vars))
        observed, members = chosen(selection, names, "variable", notices)
        y, x = ([data[names[i]] for i in own] for own in (observed, np.ravel(members)))
        require_cells(sum(a.size for a in x), source)
        dims = list(map(str, x[0].dims))
        member = _member_dim(dims, y[0].dims, selection, len(members[0]) > 1, source)
        kept = [dim for dim in dims if dim != member]
        if any(set(a.dims) != set(dims) for a in x) or any(set(a.dims) - set(kept) for a in y):
            raise fault(
                source, f"the members have dimensions {dims}; each observation needs some of {kept}"
            )
        known = list(
            dict.fromkeys(
                [*kept, *(str(n) for n, v in data.variables.items() if set(v.dims) <= set(kept))]
            )
        )
        case, by = (
            [known[find_name(k, known, "coordinate")] for k in own]
            for own in (selection.case, selection.by)
        )
        variable = (
            selection.variable_dim and kept[find_name(selection.variable_dim, kept, "dimension")]
        )
        sizes = {dim: data.sizes[dim] for dim in kept}
        labels = {key: data[key].variable.set_dims(kept).values for key in (*kept, *case, *by)}
        x = [
            a.transpose(*kept, ...).values if member else a.transpose(*kept).values[..., None]
            for a in x
        ]
        values = {str(a.name): a.variable.set_dims(sizes).values for a in y}
    selection = selection._replace(case=case, by=by, variable_dim=variable)
    return _from_grid(x, values, kept, labels, selection, source, notices)


def _member_dim(
    dims: list[str], observed: Any, selection: Selection, several: bool, source: str
) -> str | None:
    if selection.member_dim is not None:
        return dims[find_name(selection.member_dim, dims, "dimension")]
    spare = [dim for dim in dims if dim not in observed]
    usual = [dim for dim in spare if dim.lower() in _USUAL_MEMBER_DIMS]
    if not usual and (several or not spare):
        return None
    if len(usual or spare) > 1:
        raise fault(source, f"the members may lie along {' or '.join(spare)}; pass --member-dim")
    return (usual or spare)[0]


def _from_grid(
    x: list[np.ndarray],
    y: Mapping[str, np.ndarray],
    dims: list[str],
    labels: Mapping[str, np.ndarray],
    selection: Selection,
    source: str,
    notices: list[str],
) -> Rows:
    """A row for each point of the grid. Each of `x` has the grid's axes, and then members."""
    grid, each = x[0].shape[:-1], len(x) // len(y)
    x = [floats_in(a, source, "--members").reshape(-1, a.shape[-1]) for a in x]
    members = np.stack([np.hstack(x[j * each : (j + 1) * each]) for j in range(len(y))], -1)
    observed = np.stack([floats_in(a, source, name).ravel() for name, a in y.items()], -1)
    case = dict.fromkeys([*(dim for dim in dims if dim != selection.variable_dim), *selection.case])
    flat = {key: np.broadcast_to(stripped(label), grid).ravel() for key, label in labels.items()}
    selection = selection._replace(member_dim=None, case=list(case))
    return Rows(
        members, observed, list(y), flat, selection, ("entry", np.arange(len(members))), notices
    )
