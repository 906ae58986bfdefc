"""Reading ensembles from NumPy's .npz files."""

import os
import zipfile
import zlib

import numpy as np

from jaxscore.io.archives.ensemble_rows import Rows, Selection, rows_of_grid, select_columns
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


def from_npz(source: str, selection: Selection) -> Rows:
    """Return the selected arrays as rows. The axes have no names, so they are numbered."""
    with np.load(source, allow_pickle=False) as file:
        names, notices = list(file), list[str]()

        def array(name: str) -> np.ndarray:
            try:
                return file[name]
            except (ValueError, zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise file_error(source, f"the array {name!r} cannot be read ({error})") from None

        observed, members = select_columns(selection, names, "array", notices)
        y, x = ([array(names[i]) for i in own] for own in (observed, np.ravel(members)))
        keys = [exact_name(key, names, "array") for key in (*selection.case, *selection.by)]
        labels = {key: array(key) for key in keys}
    selection = selection._replace(case=keys[: len(selection.case)], by=keys[len(selection.case) :])
    if len({a.shape for a in x}) > 1 or len({a.shape for a in y}) > 1:
        raise file_error(source, "the arrays of the several variables or members differ in shape")
    dims = [f"axis {k}" for k in range(x[0].ndim)]
    shape, y_shape = x[0].shape, y[0].shape
    axis = None if shape == y_shape else _member_axis(shape, y_shape, selection, source)
    variable = selection.variable_dim and _axis(selection.variable_dim, len(dims), source)
    if variable is None and axis == len(dims) - 2 > 0:
        variable = len(dims) - 1
        notices.append(f"Read {shape} as cases, members and variables.")
    if variable is not None and variable == axis:
        raise file_error(source, "the members and the variables cannot share an axis")
    kept = [dim for k, dim in enumerate(dims) if k != axis]
    for key, label in labels.items():
        if label.shape != (leading := y_shape[: label.ndim]):
            raise file_error(source, f"{key!r} has shape {label.shape}, but must have {leading}")
        labels[key] = label.reshape(label.shape + (1,) * (len(y_shape) - label.ndim))
    labels |= dict(zip(kept, np.indices(y_shape, sparse=True), strict=True))
    x = [a[..., None] if axis is None else np.moveaxis(a, axis, -1) for a in x]
    selection = selection._replace(variable_dim=None if variable is None else dims[int(variable)])
    named = [names[i] for i in observed]
    rows = rows_of_grid(x, dict(zip(named, y, strict=True)), kept, labels, selection, source)
    return rows._replace(notices=notices)


def _axis(text: str, ndim: int, source: str) -> int:
    """Return the non-negative number of the axis that the user gave as `text`."""
    if text not in map(str, range(-ndim, ndim)):
        raise file_error(source, f"an axis is a number from 0 to {ndim - 1}, not {text!r}")
    return int(text) % ndim


def _member_axis(x: tuple[int, ...], y: tuple[int, ...], selection: Selection, source: str) -> int:
    """Return the axis whose removal turns the members' shape `x` into the observations' `y`."""
    given = selection.member_dim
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
