"""Reading ensembles from NumPy's .npz files."""

import os
import zipfile
import zlib

import numpy as np

from jaxscore.io.archives.archive import Archive, Grouping, Piece, Request
from jaxscore.io.archives.grid_cases import Variables, case_labels, grid_cases
from jaxscore.io.archives.roles import Roles
from jaxscore.io.archives.selection import scoring_notices
from jaxscore.io.tables.columns import stripped
from jaxscore.io.tables.names import exact_name
from jaxscore.io.tables.source import (
    ZIP_TYPES,
    FilePath,
    file_error,
    first_bytes,
    media_type,
    open_zip,
)


def names_in_npz(path: FilePath) -> list[str] | None:
    """Return the names of the arrays in an .npz file, or None if it is another kind of file."""
    if media_type(first_bytes(path)) not in ZIP_TYPES:
        return None
    with open_zip(path, os.fspath(path)) as archive:
        names = archive.namelist()
    return [name[:-4] for name in names] if all(name.endswith(".npy") for name in names) else None


def read_npz(model: str, source: str, names: list[str], request: Request) -> Archive:
    """Return the archive of one file's arrays. The axes have no names, so they are numbered."""
    if request.roles or request.where:
        raise file_error(
            source, "an .npz file has no labels for --role or --where; save it as NetCDF"
        )
    grouping = Grouping.of(request, names, Roles(), "array")
    with np.load(source, allow_pickle=False) as file:

        def array(name: str) -> np.ndarray:
            try:
                return file[name]
            except (ValueError, zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise file_error(source, f"the array {name!r} cannot be read ({error})") from None

        places, groups = request.columns(names, "array", (), ())
        observed, members = [names[i] for i in places], [[names[i] for i in a] for a in groups]
        y, x = [*map(array, observed)], [array(name) for own in members for name in own]
        keys = [exact_name(key, names, "array") for key in (*request.case, *grouping.labels)]
        labels = {key: array(key) for key in keys}
    if len({a.shape for a in x}) > 1 or len({a.shape for a in y}) > 1:
        raise file_error(source, "the arrays of the several variables or members differ in shape")
    dims, notices = [f"axis {k}" for k in range(x[0].ndim)], scoring_notices(observed, members)
    shape, y_shape = x[0].shape, y[0].shape
    axis = None if shape == y_shape else _member_axis(shape, y_shape, request.member_dim, source)
    variable = _axis(request.variable_dim, len(dims), source) if request.variable_dim else None
    if variable is None and axis == len(dims) - 2 > 0:
        variable = len(dims) - 1
        notices.append(f"Read {shape} as cases, members and variables.")
    if variable is not None and variable == axis:
        raise file_error(source, "the members and the variables cannot share an axis")
    kept = [dim for k, dim in enumerate(dims) if k != axis]
    for key, label in labels.items():
        if label.shape != (leading := y_shape[: label.ndim]):
            raise file_error(source, f"{key!r} has shape {label.shape}, but must have {leading}")
        labels[key] = stripped(label).reshape(label.shape + (1,) * (len(y_shape) - label.ndim))
    labels = dict(zip(kept, np.indices(y_shape, sparse=True), strict=True)) | labels
    request.require_variable(variable)
    variables = None
    if variable is not None:
        del labels[dims[variable]]
        variables = Variables.of(dims[variable], kept, np.arange(shape[variable]), request.select)
    x = [a[..., None] if axis is None else np.moveaxis(a, axis, -1) for a in x]
    table = case_labels(labels, y_shape, variables, source)
    cases = grid_cases(x, dict(zip(observed, y, strict=True)), table, variables, None, source)
    roles = {
        dim: {axis: "member", variable: "variable"}.get(k, "case") for k, dim in enumerate(dims)
    }
    roles |= dict.fromkeys(keys, "description") | dict.fromkeys(observed, "observation")
    roles |= {name: "value" for own in members for name in own}
    piece = Piece(table, {model: [cases]})
    return Archive(lambda: iter([piece]), 1, grouping, {"forecasts": roles}, notices)


def _axis(text: str, ndim: int, source: str) -> int:
    """Return the non-negative number of the axis that the user gave as `text`."""
    if text not in map(str, range(-ndim, ndim)):
        raise file_error(source, f"an axis is a number from 0 to {ndim - 1}, not {text!r}")
    return int(text) % ndim


def _member_axis(x: tuple[int, ...], y: tuple[int, ...], given: str | None, source: str) -> int:
    """Return the axis whose removal turns the members' shape `x` into the observations' `y`."""
    axes = range(len(x)) if given is None else [_axis(given, len(x), source)]
    fitting = [k for k in axes if x[:k] + x[k + 1 :] == y]
    if not fitting:
        raise file_error(
            source, f"the members' shape {x} must be the observations' {y} plus one axis"
        )
    if fitting[1:]:
        choices = " or ".join(map(str, fitting))
        raise file_error(source, f"the members of {x} may lie on axis {choices}; pass --member-dim")
    return fitting[0]
