"""Observations in a file of their own, looked up by the forecasts' labels."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxscore.io._archive_files import is_grid
from jaxscore.io._columns import read_columns
from jaxscore.io._ensemble_rows import matches
from jaxscore.io._labels import Times, keys_of, word_for
from jaxscore.io._names import folded
from jaxscore.io._source import Dialect, FilePath, fault

_USUAL_NAMES = ("oraclevalue", "observation", "observed", "obs", "truth", "actual", "value")
_NO_LABELS = ("outputtype", "outputtypeid", "asof", "model", "modelid")

Labels = Mapping[str, np.ndarray]
"""By name, arrays that broadcast together."""


def read_observations(
    path: FilePath, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
) -> "Observations":
    """Those `wanted`; or else those named `like` the forecasts, or as observations usually are.

    Failing those, it takes the only column that is not a time.
    """
    return (_OnGrid if is_grid(path) else _InTable)(os.fspath(path), wanted, like, dialect)


class Observations(ABC):
    source: str
    names: list[str]
    units: list[Any]

    def __init__(self, source: str, dialect: Dialect) -> None:
        self.source, self.dialect = source, dialect
        self.notices = list[str]()
        self.pairs = dict[str, str]()  # for each of its own labels, the forecasts'
        self.time: str | None = None
        self.period, self.example = "s", ""
        self.matched = self.unmatched = 0
        self._last = dict[str, tuple[Any, Any]]()

    def _chosen(
        self, names: list[str], wanted: Sequence[str], like: Sequence[str], kind: str
    ) -> list[str]:
        if wanted:
            return [names[i] for name in wanted for i in matches(name, names, kind)]
        by_word = {folded(name): name for name in names}
        words = [folded(name) for name in like]
        if words and words != ["value"] and all(word in by_word for word in words):
            return [by_word[word] for word in words]
        usual = [by_word[word] for word in _USUAL_NAMES if word in by_word]
        times = Times.named(names)
        others = [name for name in names if name not in times] or names
        if not usual and len(others) != 1:
            raise fault(
                self.source, f"name the observations with --obs; it has {', '.join(names[:30])}"
            )
        return (usual or others)[:1]

    def _paired(
        self, own: Mapping[str, Mapping[str, Any]], labels: Sequence[str], valid: str | None
    ) -> dict[str, str]:
        """Labels go by their names, except that the observations' time is the valid time."""
        times = Times.of(own, None, on_grid=False)
        self.time = (times.valid or times.start) if valid else None
        others = {word_for(name): name for name in labels if folded(name) not in _NO_LABELS}
        pairs = {name: others[word_for(name)] for name in own if word_for(name) in others}
        return pairs | ({self.time: str(valid)} if self.time else {})

    def _keys(self, name: str, values: np.ndarray) -> np.ndarray:
        """The last are kept, since the pieces of a grid mostly repeat them."""
        before, keys = self._last.get(name, (None, None))
        if before is None or before.dtype != values.dtype or not np.array_equal(before, values):
            keys = keys_of(values, name, self.dialect, self.period if name == self.time else None)
            self._last[name] = values, keys
        return keys

    def _conflict(self, place: str, labels: Mapping[str, Any]) -> ValueError:
        where = ", ".join(f"{name} {key}" for name, key in labels.items())
        return fault(
            self.source,
            f"{place} give conflicting observations for {where}; keep one, or give the forecasts "
            "the label that tells them apart",
        )

    @abstractmethod
    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        """Choose what to join on, among these labels of the forecasts, with any grid's sizes."""

    @abstractmethod
    def _found(self, keys: Labels) -> tuple[np.ndarray, np.ndarray]:
        """The values, with the variables on a last axis, and where there is a match."""

    def at(self, labels: Labels, shape: tuple[int, ...]) -> np.ndarray:
        """NaN where there is no match."""
        keys = {own: self._keys(own, labels[other]) for own, other in self.pairs.items()}
        values, found = self._found(keys)
        found = np.broadcast_to(found, shape)
        self.matched, self.unmatched = self.matched + found.sum(), self.unmatched + (~found).sum()
        if not (self.example or found.all()):
            place = np.unravel_index(found.argmin(), shape)
            self.example = ", ".join(
                f"{self.pairs[k]} {np.broadcast_to(v, shape)[place]}" for k, v in keys.items()
            )
        return np.broadcast_to(values, shape + values.shape[-1:])

    def account(self) -> Iterator[str]:
        """What it was joined on, and what found no match."""
        on = ", ".join(a if a == b else f"{b} = {a}" for a, b in self.pairs.items())
        if not self.matched:
            raise fault(
                self.source,
                f"joined on {on}, it matches no forecast, such as that for {self.example}",
            )
        yield from self.notices
        yield f"Joined {', '.join(self.names)} of {self.source} on {on}."
        if self.unmatched:
            total = self.matched + self.unmatched
            yield (
                f"{self.unmatched:,} of {total:,} rows found no observation, such as "
                f"{self.example}."
            )


class _InTable(Observations):
    def __init__(
        self, source: str, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
    ) -> None:
        super().__init__(source, dialect)
        self.columns = read_columns(source, dialect)
        self.names = self._chosen(self.columns.names, wanted, like, "column")
        self.units, self.notices = [None] * len(self.names), self.columns.notices

    def _column(self, name: str) -> np.ndarray:
        return self.columns.labels(self.columns.names.index(name))

    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        own = [name for name in self.columns.names if name and name not in self.names]
        self.pairs = self._paired({name: {} for name in own}, list(labels), valid)
        self.period = period
        if not self.pairs:
            raise fault(
                self.source,
                f"it shares no label with the forecasts, which have {', '.join(labels)}",
            )
        keys = pd.DataFrame({name: self._keys(name, self._column(name)) for name in self.pairs})
        values = self.columns.numbers([self.columns.names.index(name) for name in self.names])
        used = (keys != "").any(axis=1).to_numpy() & ~np.isnan(values).all(1)
        named = {folded(name): name for name in own}
        if "outputtype" in named:  # a hub's other kinds have indicators in place of values
            used &= ~np.isin(self._column(named["outputtype"]), ["pmf", "cdf"])
        if "asof" in named:
            stamps = keys_of(self._column(named["asof"]), "as_of", self.dialect, "s")
            version = pd.Series(stamps)[used]
            latest = version.groupby([keys[name][used] for name in keys]).transform("max")
            used[used] = version == latest
            self.notices.append(
                f"{self.source}: took the latest {named['asof']} of each observation."
            )
        keys, values, (word, numbers) = keys[used], values[used], self.columns.place
        group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        differs = (values != values[first[group]]) & ~np.isnan(values + values[first[group]])
        for i in np.flatnonzero(differs.any(1))[:1]:
            rows = numbers[used][[first[group[i]], i]]
            raise self._conflict(f"{word}s {rows[0]} and {rows[1]}", keys.iloc[i].to_dict())
        self.index = pd.MultiIndex.from_frame(keys.iloc[first])
        self.values = np.vstack([values[first], np.full(len(self.names), np.nan)])

    def _found(self, keys: Labels) -> tuple[np.ndarray, np.ndarray]:
        arrays = np.broadcast_arrays(*keys.values())
        places = self.index.get_indexer(pd.MultiIndex.from_arrays([a.ravel() for a in arrays]))
        places = places.reshape(arrays[0].shape)
        return self.values[places], places >= 0


class _OnGrid(Observations):
    def __init__(
        self, source: str, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
    ) -> None:
        from jaxscore.io._netcdf import open_grid

        super().__init__(source, dialect)
        data = open_grid(source)
        self.names = self._chosen(list(map(str, data.data_vars)), wanted, like, "variable")
        self.arrays = [data[name] for name in self.names]
        self.units = [array.attrs.get("units") for array in self.arrays]
        if len({array.dims for array in self.arrays}) > 1:
            raise fault(source, f"{', '.join(self.names)} must have the same dimensions")

    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        array, self.period = self.arrays[0], period
        own = {str(n): array[n].attrs for n in (*array.dims, *array.coords) if array[n].ndim <= 1}
        leads = Times.of(own, None, on_grid=False).lead, "number"  # which an analysis has as zero
        own = {n: a for n, a in own.items() if array[n].ndim or n not in leads}
        pairs = self._paired(own, list(labels), valid)
        self.dims, self.indexes = dict[str, Any](), dict[str, pd.Series]()
        for dim in array.dims:
            along = [name for name in pairs if array[name].dims == (dim,)]
            along.sort(key=lambda name: (name != self.time, name not in array.coords))
            if not along and array.sizes[dim] > 1:
                raise fault(
                    self.source,
                    f"the forecasts, with {', '.join(labels)}, have no label for its {dim}",
                )
            if (
                along
                and along[0] not in array.coords
                and labels.get(pairs[along[0]]) != array.sizes[dim]
            ):
                raise fault(
                    self.source, f"its {dim} has no labels, and is not as long as the forecasts'"
                )
            self.dims |= dict.fromkeys(along[:1], dim)
        self.arrays = [
            a.squeeze([d for d in a.dims if d not in self.dims.values()]) for a in self.arrays
        ]
        self.dims |= {name: None for name in pairs if not array[name].ndim}
        self.pairs = {name: pairs[name] for name in self.dims}
        self.indexes = {name: self._index(name, array[name].values) for name in self.pairs}

    def _index(self, name: str, values: np.ndarray) -> pd.Series:
        """The place of each label. A repeated one must have the same observations."""
        keys = self._keys(name, np.atleast_1d(values))
        places = pd.Series(np.arange(len(keys)), keys)[keys != ""]
        if len(places) < len(keys):
            self.notices.append(
                f"{self.source}: skipped {len(keys) - len(places):,} row(s) with no {name}."
            )
        first = places[~places.index.duplicated()]
        for key, place in places[places.index.duplicated()].items():
            for array in self.arrays:
                a, b = (array.isel({self.dims[name]: k}).values for k in (first[key], place))
                if not np.array_equal(a, b, equal_nan=True):
                    raise self._conflict(f"entries {first[key]} and {place}", {name: key})
        return first

    def _found(self, keys: Labels) -> tuple[np.ndarray, np.ndarray]:
        found, read, within = np.array(True), {}, {}
        for name, wanted in keys.items():
            rows = self.indexes[name].index.get_indexer(wanted.ravel()).reshape(wanted.shape)
            found = found & (rows >= 0)
            if (dim := self.dims[name]) is not None:
                places = self.indexes[name].to_numpy()[np.where(rows < 0, rows.max(), rows)]
                read[dim], inverse = np.unique(places, return_inverse=True)
                within[dim] = inverse.reshape(wanted.shape)
        runs = {d: slice(k[0], k[-1] + 1) if np.ptp(k) < len(k) else k for d, k in read.items()}
        dims = self.arrays[0].dims
        flat = np.ravel_multi_index([within[d] for d in dims], [len(read[d]) for d in dims])
        values = [a.variable.isel(runs).values.take(flat) for a in self.arrays]
        return np.where(found[..., None], np.stack(values, -1), np.nan), found
