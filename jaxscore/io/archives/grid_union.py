"""Laying the grids of several models over one another, so that equal labels share a place."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.grid_models import GridModel
from jaxscore.io.archives.keys import identities
from jaxscore.io.archives.labels import Label, group_numbers, standard_word
from jaxscore.io.archives.netcdf import coordinate_labels, require_same_units
from jaxscore.io.tables.source import Dialect, file_error

_ADVICE = "If the files belong to one model, put them in one folder."


class Union(NamedTuple):
    """The grid that holds every model's cases."""

    sizes: dict[str, int]
    # For each model and dimension, its own index at each place of this grid, or -1 if it has none.
    places: dict[str, dict[str, np.ndarray]]

    @classmethod
    def of(
        cls,
        models: Mapping[str, GridModel],
        variable: str | None,
        dialect: Dialect,
        notices: list[str],
    ) -> "Union":
        """Return the grid, with the dimensions in the first model's order.

        Only the variables, latitudes and longitudes that all the models have are kept.
        """
        first, *others = models.values()
        for model in others:
            if set(model.dims) != set(first.dims):
                cause = (
                    f"its dimensions are {model.dims}, but those of {first.source} are {first.dims}"
                )
                raise file_error(model.source, cause)
        places = {name: dict[str, np.ndarray]() for name in models}
        for dim in first.dims:
            found = [np.arange(first.data.sizes[dim])]
            if others:
                is_common = dim == variable or standard_word(dim) in ("lat", "lon")
                found = _places_along(dim, models.values(), is_common, dialect, notices)
            elif dim in first.data.indexes and first.data.indexes[dim].has_duplicates:
                notices.append(f"{first.source} repeats a value of {dim}, and each one is scored.")
            for name, own in zip(models, found, strict=True):
                places[name][dim] = own
        return cls({dim: len(own) for dim, own in next(iter(places.values())).items()}, places)

    def _spread(self, name: str, models: Mapping[str, GridModel]) -> list[Label]:
        """Return each model's label on this grid, with the code -1 where the model has no value."""
        dims, found = list(self.sizes), list[Label]()
        having = {k: m for k, m in models.items() if name in dims or name in m.data.variables}
        having = {key: m for key, m in having.items() if {*m.data[name].dims} <= {*dims}}
        along = {dim for model in having.values() for dim in model.data[name].dims}
        for key, model in having.items():
            label = coordinate_labels(model.data, [name], dims, model.source)[name]
            own = [self.places[key][dim] if dim in along else np.zeros(1, int) for dim in dims]
            inside = (a.clip(0, n - 1) for a, n in zip(own, label.codes.shape, strict=True))
            is_absent = reduce(np.minimum, np.ix_(*own), np.array(0)) < 0
            codes = np.where(is_absent, -1, label.codes[np.ix_(*inside)])
            found.append(replace(label, codes=codes))
        return found

    def label(self, name: str, models: Mapping[str, GridModel]) -> Label:
        """Return a label on this grid. At each place it has the first value that a model gives."""
        first, *others = self._spread(name, models)
        codes, used = first.codes, [first]
        for label in others:
            if (is_new := (codes < 0) & (label.codes >= 0)).any():
                codes = np.where(is_new, label.codes + sum(len(a.values) for a in used), codes)
                used.append(label)
        types = {
            a.values.dtype if a.values.dtype.kind == "f" else a.values.dtype.kind for a in used
        }
        values = np.hstack(
            [np.array(a.texts, object) if len(types) > 1 else a.values for a in used]
        )
        array = pd.api.extensions.take(values, codes.ravel(), allow_fill=True)
        return Label.of(name, array.reshape(codes.shape), first.locate(0), first.attrs)

    def require_agreement(
        self, name: str, role: str, models: Mapping[str, GridModel], dialect: Dialect
    ) -> None:
        """Raise an error if two models give a coordinate different values at the same place."""
        first, *others = labels = self._spread(name, models)
        keys = identities(labels, role, dialect) if others else [np.zeros(0)]
        for label, own in zip(others, keys[1:], strict=True):
            are_given = (first.codes >= 0) & (label.codes >= 0)
            if (are_given & (keys[0][first.codes] != own[label.codes])).any():
                cause = f"its {name} differs from that of {first.locate(0)}"
                raise file_error(label.locate(0), f"{cause}, so they forecast different things")


def _places_along(
    dim: str, models: Collection[GridModel], is_common: bool, dialect: Dialect, notices: list[str]
) -> list[np.ndarray]:
    """Return each model's index of each value of a dimension, or -1 if the model lacks the value.

    With `is_common`, only the values that every model has are kept.
    """
    labels = [coordinate_labels(m.data, [dim], [dim], m.source)[dim] for m in models]
    units = {
        f"{dim} of {model.source}": label.attrs.get("units")
        for model, label in zip(models, labels, strict=True)
        if label.values.dtype.kind in "iuf" and "degree" not in str(label.attrs.get("units"))
    }
    require_same_units(units)
    first, sizes = next(iter(models)), [label.codes.size for label in labels]
    if any(dim not in model.data.coords for model in models) and len(set(sizes)) > 1:
        raise ValueError(f"The models share no labelled {dim}. {_ADVICE}")
    numbers = identities(labels, first.roles.of.get(dim, "case"), dialect)
    keys = group_numbers(
        [np.hstack([a[label.codes] for a, label in zip(numbers, labels, strict=True)])]
    )
    places = np.full((len(labels), keys.max() + 1), -1)
    for row, model, own in zip(places, models, np.split(keys, np.cumsum(sizes)[:-1]), strict=True):
        row[own] = np.arange(len(own))
        if (row >= 0).sum() < len(own):
            notices.append(f"{model.source} repeats a value of {dim}, and only its last is scored.")
    is_shared = (places >= 0).all(0)
    if ((places >= 0).sum(0) < 2).all() or (is_common and not is_shared.any()):
        raise ValueError(f"The models share no labelled {dim}. {_ADVICE}")
    if not is_shared.all():
        notices.append(
            f"The models share {is_shared.sum():,} of up to {max(sizes):,} values of {dim}."
        )
    return list(places[:, is_shared] if is_common else places)
