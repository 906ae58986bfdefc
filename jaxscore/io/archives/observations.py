"""Reading observations from a file of their own, and looking them up by the forecasts' labels."""

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxscore.core.extras import imported
from jaxscore.io.archives.archive_files import is_grid
from jaxscore.io.archives.ensemble_rows import matches
from jaxscore.io.archives.labels import Attributes, Times, label_keys, standard_word
from jaxscore.io.tables.columns import read_columns
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.source import Dialect, FilePath, file_error

_USUAL_NAMES = ("oraclevalue", "observation", "observed", "obs", "truth", "actual", "value")
_NOT_JOINED_ON = ("outputtype", "outputtypeid", "asof", "model", "modelid")

Labels = Mapping[str, np.ndarray]
"""The values of each label, keyed by its name. The arrays broadcast together."""


def read_observations(
    path: FilePath, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
) -> "Observations":
    """Open a table or a grid of observations, and choose its columns or variables.

    The names in `wanted` are used if there are any. Otherwise the choice is the names in `like`,
    which are those of the forecasts, then a usual name such as "obs", and last the only column that
    is not a time.
    """
    return (_OnGrid if is_grid(path) else _InTable)(os.fspath(path), wanted, like, dialect)


class Observations(ABC):
    """A file of observations. Call `join` once, then `at` for each piece, and then `report`."""

    source: str
    names: list[str]
    units: list[tuple[Hashable, object]]  # each name with its units, or with None

    def __init__(self, source: str, dialect: Dialect) -> None:
        self.source, self.dialect = source, dialect
        self.notices = list[str]()
        self.pairs = dict[str, str]()  # maps each label here to the forecasts' label
        self.time: str | None = None
        self.period, self.example = "s", ""
        self.matched = self.unmatched = 0
        self._last = dict[str, tuple[np.ndarray, np.ndarray]]()

    def _chosen(
        self, names: list[str], wanted: Sequence[str], like: Sequence[str], kind: str
    ) -> list[str]:
        """Return the names to read, in the order of preference that `read_observations` gives."""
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
            listed = ", ".join(names[:30])
            raise file_error(self.source, f"name the observations with --obs; it has {listed}")
        return (usual or others)[:1]

    def _paired(self, own: Attributes, labels: Sequence[str], valid: str | None) -> dict[str, str]:
        """Return the forecasts' label for each label of the observations that has one.

        Labels are paired by name, except that the observations' time is paired with the valid time.
        """
        times = Times.of(own, None, on_grid=False)
        self.time = (times.valid or times.start) if valid else None
        others = {
            standard_word(name): name for name in labels if folded(name) not in _NOT_JOINED_ON
        }
        pairs = {name: others[standard_word(name)] for name in own if standard_word(name) in others}
        return pairs | ({self.time: str(valid)} if self.time else {})

    def _keys(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a label's keys, and cache them because a grid's pieces often repeat a label."""
        last = self._last.get(name)
        if last is None or last[0].dtype != values.dtype or not np.array_equal(last[0], values):
            period = self.period if name == self.time else None
            self._last[name] = values, label_keys(values, name, self.dialect, period)
        return self._last[name][1]

    def _conflict(self, place: str, labels: Mapping[str, object]) -> ValueError:
        where = ", ".join(f"{name} {key}" for name, key in labels.items())
        return file_error(
            self.source,
            f"{place} give conflicting observations for {where}; keep one, or give the forecasts "
            "the label that tells them apart",
        )

    @abstractmethod
    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        """Choose which labels of the forecasts to join on.

        `labels` maps each label to its length if it is a dimension of a grid, and otherwise to
        None. `valid` is the label that holds the valid time, and `period` is as in `valid_times`.
        """

    @abstractmethod
    def _found(self, keys: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations, with the variables on the last axis, and a mask of matches."""

    def at(self, labels: Labels, shape: tuple[int, ...]) -> np.ndarray:
        """Return the observations for these labels, with NaN where there is no match.

        The result has the axes of `shape`, followed by one axis for the variables.
        """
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

    def report(self) -> Iterator[str]:
        """Yield notices about the join, or raise an error if no forecast found a match."""
        on = ", ".join(a if a == b else f"{b} = {a}" for a, b in self.pairs.items())
        if not self.matched:
            cause = f"joined on {on}, it matches no forecast, such as that for {self.example}"
            raise file_error(self.source, cause)
        yield from self.notices
        yield f"Joined {', '.join(self.names)} of {self.source} on {on}."
        if self.unmatched:
            share = f"{self.unmatched:,} of {self.matched + self.unmatched:,}"
            yield f"{share} rows found no observation, such as {self.example}."


class _InTable(Observations):
    """A table of observations, which is held in memory."""

    def __init__(
        self, source: str, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
    ) -> None:
        super().__init__(source, dialect)
        self.columns = read_columns(source, dialect)
        self.names = self._chosen(self.columns.names, wanted, like, "column")
        self.units, self.notices = [(name, None) for name in self.names], self.columns.notices

    def _column(self, name: str) -> np.ndarray:
        return self.columns.labels(self.columns.names.index(name))

    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        own = [name for name in self.columns.names if name and name not in self.names]
        self.pairs = self._paired({name: {} for name in own}, list(labels), valid)
        self.period = period
        if not self.pairs:
            cause = f"it shares no label with the forecasts, which have {', '.join(labels)}"
            raise file_error(self.source, cause)
        keys = pd.DataFrame({name: self._keys(name, self._column(name)) for name in self.pairs})
        values = self.columns.numbers([self.columns.names.index(name) for name in self.names])
        used = (keys != "").any(axis=1).to_numpy() & ~np.isnan(values).all(1)
        named = {folded(name): name for name in own}
        if "outputtype" in named:  # A hub's pmf and cdf rows hold indicators rather than values.
            used &= ~np.isin(self._column(named["outputtype"]), ["pmf", "cdf"])
        if "asof" in named:
            stamps = label_keys(self._column(named["asof"]), "as_of", self.dialect, "s")
            version = pd.Series(stamps)[used]
            latest = version.groupby([keys[name][used] for name in keys]).transform("max")
            used[used] = version == latest
            self.notices.append(f"{self.source}: took each observation's latest {named['asof']}.")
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
    """A NetCDF file or Zarr store of observations, which is read as it is needed."""

    def __init__(
        self, source: str, wanted: Sequence[str], like: Sequence[str], dialect: Dialect
    ) -> None:
        imported("xarray", "xarray")
        from jaxscore.io.archives.netcdf import open_grid

        super().__init__(source, dialect)
        data = open_grid(source)
        self.names = self._chosen(list(map(str, data.data_vars)), wanted, like, "variable")
        self.arrays = [data[name] for name in self.names]
        self.units = [(array.name, array.attrs.get("units")) for array in self.arrays]
        if len({array.dims for array in self.arrays}) > 1:
            raise file_error(source, f"{', '.join(self.names)} must have the same dimensions")

    def join(self, labels: Mapping[str, int | None], valid: str | None, period: str) -> None:
        array, self.period = self.arrays[0], period
        own = {str(n): array[n].attrs for n in (*array.dims, *array.coords) if array[n].ndim <= 1}
        # An analysis has a scalar lead and member number of zero, which must not be joined on.
        leads = Times.of(own, None, on_grid=False).lead, "number"
        own = {n: a for n, a in own.items() if array[n].ndim or n not in leads}
        pairs = self._paired(own, list(labels), valid)
        self.dims = dict[str, Hashable]()  # the dimension of each label, or None for a scalar
        for dim, size in array.sizes.items():
            along = [name for name in pairs if array[name].dims == (dim,)]
            along.sort(key=lambda name: (name != self.time, name not in array.coords))
            if not along and size > 1:
                cause = f"the forecasts, with {', '.join(labels)}, have no label for its {dim}"
                raise file_error(self.source, cause)
            if along and along[0] not in array.coords and labels.get(pairs[along[0]]) != size:
                cause = f"its {dim} has no labels, and differs in length from that of the forecasts"
                raise file_error(self.source, cause)
            self.dims |= dict.fromkeys(along[:1], dim)
        unjoined = [dim for dim in array.dims if dim not in self.dims.values()]
        self.arrays = [one.squeeze(unjoined) for one in self.arrays]
        self.dims |= {name: None for name in pairs if not array[name].ndim}
        self.pairs = {name: pairs[name] for name in self.dims}
        self.indexes = {name: self._index(name, array[name].values) for name in self.pairs}

    def _index(self, name: str, values: np.ndarray) -> pd.Series:
        """Return the position of each key. A repeated key must have the same observations."""
        keys = self._keys(name, np.atleast_1d(values))
        places = pd.Series(np.arange(len(keys)), keys)[keys != ""]
        if skipped := len(keys) - len(places):
            self.notices.append(f"{self.source}: skipped {skipped:,} row(s) with no {name}.")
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
