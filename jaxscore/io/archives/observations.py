"""Reading the observations that are not stored beside the forecasts, from tables or from a grid."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxscore.io.archives.archive import Request, Source
from jaxscore.io.archives.keys import is_latest
from jaxscore.io.archives.labels import (
    Label,
    determines,
    first_places,
    group_numbers,
    standard_word,
)
from jaxscore.io.archives.roles import Setting, agreed_role, assign_roles
from jaxscore.io.archives.selection import USUAL_OBSERVATIONS, matches, usual_name
from jaxscore.io.archives.table_rows import Values, read_rows
from jaxscore.io.archives.times import read_leads
from jaxscore.io.tables.dated import is_date_name
from jaxscore.io.tables.names import exact_name, folded
from jaxscore.io.tables.source import file_error

if TYPE_CHECKING:
    import xarray as xr

Keys: TypeAlias = Mapping[str, np.ndarray]
"""Numbers from `keys.identities`, by the name of the observations' label."""


class Observations(ABC):
    """Observations that can be looked up by their labels, once `index` has been called."""

    names: list[str]  # of the observed variables
    units: list[tuple[Hashable, object]]  # each name with its units, or with None
    others: list[str]  # the columns or variables that are not observations

    def __init__(self, source: str, request: Request) -> None:
        self.source, self.request, self.notices = source, request.of_observations(), list[str]()

    def _chosen(self, names: list[str], like: Sequence[str], kind: str) -> list[str]:
        """Return the names of the observed variables.

        The user's choice comes first. Then come the names in `like`, which are the forecasts', a
        usual name such as "obs", and last the only column that is not a time.
        """
        if wanted := self.request.observations:
            return [names[i] for name in wanted for i in matches(name, names, kind)]
        by_word, words = {folded(name): name for name in names}, [*map(folded, like)]
        if words and words != ["value"] and all(word in by_word for word in words):
            return [by_word[word] for word in words]
        usual = usual_name(names, (*USUAL_OBSERVATIONS, "value"))
        others = [name for name in names if name and not (agreed_role(name) or is_date_name(name))]
        if not usual and len(others or names) != 1:
            raise ValueError(f"name the observations with --obs; it has {', '.join(names[:30])}")
        return usual or others or names

    def _assign_roles(self, labels: dict[str, Label], on_grid: bool) -> None:
        """Set `roles`, and set `labels` to those that can be joined on."""
        self.every_label, labels = labels, dict(labels)
        given = self.request.given_roles(labels, "label")
        self.roles = roles = assign_roles(labels, given, Setting(self.request.dialect, on_grid))
        lead = roles.times.get("lead")
        if lead and not labels[lead].varies and not read_leads(labels[lead])[0].any():
            # An analysis is stored as a forecast with no lead, which starts at its valid time.
            roles.of[roles.times.pop("lead")] = "description"
            if "valid" in roles.times and "start" in roles.times:
                roles.of[roles.times.pop("start")] = "description"
        for name, label in labels.items():
            role = agreed_role(name)
            if role in ("type", "version"):
                roles.of.setdefault(name, role)
            elif folded(name) == "outputtypeid" or (role == "member" and not label.varies):
                roles.of.setdefault(name, "description")
        unused = roles.having("type", "version", "description", "model")
        self.labels = {name: label for name, label in labels.items() if name not in unused}
        self.aliases = {
            exact_name(own, list(self.labels), "label of the observations"): other
            for own, other in self.request.join.items()
        }

    @property
    def words(self) -> set[str]:
        """The standard words of the labels, under the names that the forecasts use."""
        return {standard_word(self.aliases.get(name, name)) for name in self.labels}

    def _conflict(self, keys: Sequence[str], first: int, second: int) -> str:
        """Return the end of a sentence about two places that have the same keys."""

        def text(label: Label, place: int) -> str:
            return label.shown(label.codes.flat[place])

        where = ", ".join(f"{name} {text(self.labels[name], first)}" for name in keys)
        shape = self.labels[keys[0]].codes.shape
        alike = (a for n, a in self.labels.items() if n not in keys and a.codes.shape == shape)
        label = next((a for a in alike if text(a, first) != text(a, second)), None)
        if label is None:
            return f"give conflicting observations for {where}; keep one"
        return (
            f"give conflicting observations for {where}. They differ in {label.name}, which the "
            f"forecasts lack. Choose one with --where '{label.name}={text(label, first)}', pair it "
            f"with a label of the forecasts with --join {label.name}=NAME, or keep the latest with "
            f"--role {label.name}=version"
        )

    @abstractmethod
    def usable(self, pairs: Mapping[str, str], sizes: Mapping[str, int]) -> dict[str, str]:
        """Return the pairs of labels to join on. `sizes` has the forecasts' dimensions, if any."""

    @abstractmethod
    def index(self, keys: Keys, optional: Sequence[str]) -> list[str]:
        """Prepare the look-up, given the key of each value of the joined labels.

        Some forecasts lack the `optional` labels. Return those among them that are not needed.
        """

    @abstractmethod
    def has(self, keys: Keys) -> np.ndarray:
        """Return whether any observation has these keys, which may be for only some labels."""

    @abstractmethod
    def at(self, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations, with the variables on the last axis, and a mask of matches."""


class InTable(Observations):
    """Tables of observations, which are held in memory."""

    def __init__(self, name: str, source: Source, like: Sequence[str], request: Request) -> None:
        super().__init__(name, request)

        def choose(names: list[str]) -> Values:
            return Values([*map(names.index, self._chosen(names, like, "column"))], [])

        self.rows = read_rows({name: source}, choose, request, None).where(self.request.where)
        self.names, self.others = self.rows.chosen[0][0], list(self.rows.labels)
        self.units, self.notices = [(one, None) for one in self.names], self.rows.notices
        self._assign_roles(self.rows.labels, on_grid=False)

    def usable(self, pairs: Mapping[str, str], sizes: Mapping[str, int]) -> dict[str, str]:
        return dict(pairs)

    def index(self, keys: Keys, optional: Sequence[str]) -> list[str]:
        rows, codes = self.rows, {name: keys[name][self.labels[name].codes] for name in keys}
        is_used = ~np.isnan(rows.y).all(1)
        is_used &= ~np.all([a.is_blank[a.codes] for a in map(self.labels.__getitem__, keys)], 0)
        if kind := self.roles.first("type"):  # A hub's pmf and cdf rows hold indicators.
            is_used &= ~rows.labels[kind].matching(["pmf", "cdf"])
        used, group = np.flatnonzero(is_used), group_numbers(codes.values())
        if version := self.roles.first("version"):
            label = rows.labels[version].at_rows(used)
            used = used[is_latest(label, group[used], self.request.dialect)]
            self.notices.append(f"{self.source}: took each observation's latest {version}.")
        group, y = group_numbers([group[used]]), rows.y[used]
        first = first_places(group)
        differs = (y != y[first[group]]) & ~np.isnan(y + y[first[group]])
        for i in np.flatnonzero(differs.any(1))[:1]:
            pair = used[first[group[i]]], used[i]
            raise rows.clash(pair, self._conflict(list(keys), *pair))
        if len(first) < len(used) and not kind:
            repeats = len(used) - len(first)
            self.notices.append(f"{self.source}: merged {repeats:,} row(s) that repeat another.")
        self._codes = {name: own[used[first]] for name, own in codes.items()}
        self._needed = list(keys)
        for name in optional:
            rest = [other for other in self._needed if other != name]
            if rest and determines(group_numbers(self._codes[n] for n in rest), self._codes[name]):
                self._needed = rest
        self._index = pd.MultiIndex.from_arrays([self._codes[name] for name in self._needed])
        self._values = np.vstack([y[first], np.full(len(self.names), np.nan)])
        return [name for name in keys if name not in self._needed]

    def has(self, keys: Keys) -> np.ndarray:
        names = [name for name in keys if name in self._needed]
        wanted = pd.MultiIndex.from_arrays([keys[name].ravel() for name in names])
        found = wanted.isin(pd.MultiIndex.from_arrays([self._codes[name] for name in names]))
        return found.reshape(keys[names[0]].shape)

    def at(self, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
        arrays = np.broadcast_arrays(*(keys[name] for name in self._needed))
        places = self._index.get_indexer(pd.MultiIndex.from_arrays([a.ravel() for a in arrays]))
        places = places.reshape(arrays[0].shape)
        for name in set(keys) - set(self._needed):  # A forecast that lacks it has the key -1.
            agrees = (keys[name] < 0) | (keys[name] == np.append(self._codes[name], -1)[places])
            places = np.where(agrees, places, -1)
        return self._values[places], places >= 0


class OnGrid(Observations):
    """A grid of observations, which is read as it is needed."""

    def __init__(
        self, name: str, data: "xr.Dataset", like: Sequence[str], request: Request
    ) -> None:
        from jaxscore.io.archives.netcdf import coordinate_labels, with_values

        super().__init__(name, request)
        data = with_values(data, self.request.where, name)
        try:
            self.names = self._chosen(list(map(str, data.data_vars)), like, "variable")
        except ValueError as error:
            raise file_error(name, str(error).rstrip(".")) from None
        self.others = [str(one) for one in data.data_vars if one not in self.names]
        self.arrays = [data[one] for one in self.names]
        self.units = [(array.name, array.attrs.get("units")) for array in self.arrays]
        if len({array.dims for array in self.arrays}) > 1:
            raise file_error(name, f"{', '.join(self.names)} must have the same dimensions")
        array = self.arrays[0]
        names = [one for one in dict.fromkeys([*array.dims, *array.coords]) if array[one].ndim <= 1]
        labels = coordinate_labels(data, names, list(map(str, array.dims)), name)
        self._assign_roles(labels, on_grid=True)

    def usable(self, pairs: Mapping[str, str], sizes: Mapping[str, int]) -> dict[str, str]:
        array = self.arrays[0]
        self._dims = dict[str, Hashable]()  # the dimension of each label, or None for a scalar
        for dim, size in array.sizes.items():
            along = [name for name in pairs if array[name].dims == (dim,)]
            along.sort(key=lambda n: (self.roles.of.get(n) != "valid", n not in array.coords))
            if not along and size > 1:
                advice = f"Choose one with --where '{dim}=VALUE', or pass --join {dim}=NAME"
                raise file_error(
                    self.source, f"the forecasts have no label for its {dim}. {advice}"
                )
            if along and along[0] not in array.coords and sizes.get(pairs[along[0]]) != size:
                cause = f"its {dim} has no labels, and differs in length from that of the forecasts"
                raise file_error(self.source, cause)
            self._dims |= dict.fromkeys(along[:1], dim)
        self._dims |= {name: None for name in pairs if not array[name].ndim}
        return {name: pairs[name] for name in self._dims}

    def index(self, keys: Keys, optional: Sequence[str]) -> list[str]:
        unjoined = [dim for dim in self.arrays[0].dims if dim not in self._dims.values()]
        self._joined = [array.squeeze(unjoined) for array in self.arrays]
        self._places = {name: self._first_places(name, own) for name, own in keys.items()}
        return []

    def _first_places(self, name: str, keys: np.ndarray) -> pd.Series:
        """Return the position of each key. A repeated key must have the same observations."""
        label = replace(self.labels[name], codes=self.labels[name].codes.ravel())
        places = pd.Series(np.arange(label.codes.size), keys[label.codes])[
            ~label.is_blank[label.codes]
        ]
        if skipped := label.codes.size - len(places):
            self.notices.append(f"{self.source}: skipped {skipped:,} row(s) with no {name}.")
        first = places[~places.index.duplicated()]
        for key, place in places[places.index.duplicated()].items():
            for array in self._joined:
                a, b = (array.isel({self._dims[name]: k}).values for k in (first[key], place))
                if not np.array_equal(a, b, equal_nan=True):
                    cause = self._conflict([name], first[key], place)
                    raise file_error(self.source, f"entries {first[key]} and {place} {cause}")
        return first

    def has(self, keys: Keys) -> np.ndarray:
        return np.all([np.isin(keys[name], self._places[name].index) for name in keys], 0)

    def at(self, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
        found, read, within = np.array(True), {}, {}
        for name, wanted in keys.items():
            rows = self._places[name].index.get_indexer(wanted.ravel()).reshape(wanted.shape)
            found = found & (rows >= 0)
            if (dim := self._dims[name]) is not None:
                places = self._places[name].to_numpy()[np.where(rows < 0, rows.max(), rows)]
                read[dim], inverse = np.unique(places, return_inverse=True)
                within[dim] = inverse.reshape(wanted.shape)
        runs = {d: slice(k[0], k[-1] + 1) if np.ptp(k) < len(k) else k for d, k in read.items()}
        dims = self._joined[0].dims
        flat = (
            np.ravel_multi_index([within[d] for d in dims], [len(read[d]) for d in dims])
            if dims
            else 0
        )
        values = [a.variable.isel(runs).values.take(flat) for a in self._joined]
        return np.where(found[..., None], np.stack(values, -1), np.nan), found
