"""Turning the points of a grid into cases, for NetCDF, Zarr and .npz files alike."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Cases
from jaxscore.io.archives.selection import selected
from jaxscore.io.tables.columns import as_float_array, stripped
from jaxscore.io.tables.source import file_error


class Variables(NamedTuple):
    """The axis of a grid that lists the variables, and the places along it that are scored."""

    axis: int
    places: list[int]
    names: list[str]

    @classmethod
    def of(
        cls, dim: str, dims: list[str], values: np.ndarray, select: Sequence[str]
    ) -> "Variables":
        """Return the selected variables among the values of the dimension `dim`."""
        names = [str(value) for value in stripped(values)]
        places = selected(select, names, dim)
        return cls(dims.index(dim), places, [names[i] for i in places])

    def gathered(self, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
        """Return one row per case, with the variables last, given one row per point of the grid."""
        chosen = values.reshape(*grid, *values.shape[1:]).take(self.places, self.axis)
        width = len(self.places) * values.shape[-1]
        return np.moveaxis(chosen, self.axis, -2).reshape(-1, *values.shape[1:-1], width)


def case_labels(
    labels: Mapping[str, np.ndarray],
    shape: tuple[int, ...],
    variables: Variables | None,
    source: str,
) -> pd.DataFrame:
    """Return one row per case, given labels that broadcast to a grid of this shape."""
    if not math.prod(shape):
        raise file_error(source, "there are no cases")
    if variables:
        shape = (*shape[: variables.axis], 1, *shape[variables.axis + 1 :])
    columns = {}
    for name, label in labels.items():
        if variables and label.shape[variables.axis] > 1:
            along = np.moveaxis(label, variables.axis, 0)[variables.places]
            if ((along != along[0]) & pd.notna(along)).any():
                raise file_error(source, f"{name} would put one case in two groups of --by")
            label = np.expand_dims(along[0], variables.axis)
        columns[name] = np.broadcast_to(label, shape).ravel()
    return pd.DataFrame(columns or {"entry": np.zeros(1, int)}, copy=False)


def grid_cases(
    x: list[np.ndarray],
    y: Mapping[str, np.ndarray],
    labels: pd.DataFrame,
    variables: Variables | None,
    levels: np.ndarray | None,
    source: str,
) -> Cases:
    """Return one case per row of `labels`. Each array in `x` has the grid's axes, then members."""
    grid, each, names = x[0].shape[:-1], len(x) // len(y), list(y)
    if not x[0].shape[-1]:
        raise file_error(source, "there are no cases")
    x = [a if a.dtype == np.float32 else as_float_array(a, source, "--members") for a in x]
    x = [a.reshape(-1, a.shape[-1]) for a in x]
    if len(x) == 1:  # Keep the stored layout, which avoids a copy.
        members = x[0][..., None]
    else:
        members = np.stack([np.hstack(x[j * each : (j + 1) * each]) for j in range(len(y))], -1)
    observed = np.stack([as_float_array(a, source, name).ravel() for name, a in y.items()], -1)
    if variables:
        members, observed = (variables.gathered(a, grid) for a in (members, observed))
        names = [f"{name} {own}".strip() for name in variables.names for own in y]
    if levels is not None:
        members, levels = members[:, levels.argsort()], np.sort(levels)

    def locate(case: int) -> str:
        return ", ".join([source, *(f"{name} {own.iloc[case]}" for name, own in labels.items())])

    return Cases(members, observed, names, labels, levels, locate)
