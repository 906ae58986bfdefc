"""A label of forecasts or observations, such as a column of dates or a coordinate of latitudes."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import filterfalse

import numpy as np
import pandas as pd

from jaxscore.io.tables.columns import encoded, stripped
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import file_error

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon"}


@dataclass(frozen=True, eq=False)
class Label:
    """A label's distinct values, and which of them each row or grid point has.

    Dates and keys are worked out once per distinct value, however many rows there are.
    """

    name: str
    codes: np.ndarray  # indices into `values`; on a grid, with one axis per dimension
    values: np.ndarray
    writers: np.ndarray  # the model that wrote each value, since models differ in their spelling
    locate: Callable[[int], str]  # returns the file, and any line, that holds the value
    attrs: Mapping[str, object] = field(default_factory=dict)  # as in NetCDF

    @classmethod
    def of(
        cls, name: str, array: np.ndarray, source: str, attrs: Mapping[str, object] | None = None
    ) -> "Label":
        """Return the label whose value at each place is in `array`."""
        codes, values = encoded(array)
        return cls(name, codes, values, np.zeros(len(values), int), lambda _: source, attrs or {})

    @property
    def array(self) -> np.ndarray:
        """The value at each place."""
        return self.values[self.codes]

    @cached_property
    def texts(self) -> list[str]:
        """The distinct values as text, which is empty for NaN."""
        pairs = zip(self.values, pd.isna(self.values), strict=True)
        return ["" if is_absent else str(value) for value, is_absent in pairs]

    @property
    def varies(self) -> bool:
        """Whether the label has more than one value."""
        return bool((self.values[1:] != self.values[0]).any())

    @property
    def is_blank(self) -> np.ndarray:
        """Whether each distinct value is absent."""
        return pd.isna(self.values) | (self.values.dtype == object and self.values == "")

    @property
    def is_given(self) -> np.ndarray:
        """Whether each distinct value is neither blank nor a word for a missing one, such as NA."""
        return np.array([not is_missing(text) for text in self.texts], bool)

    @property
    def example(self) -> str:
        """One of the first values that is not missing, as text, or else empty text."""
        return next(filterfalse(is_missing, map(str, self.values[:100])), "")

    def shown(self, code: int) -> str:
        """Return a value as text for a message. A time at midnight is shown as its day."""
        if self.values.dtype.kind == "m":
            return str(pd.Timedelta(self.values[code])).removesuffix(" 00:00:00")
        return re.sub(r"(T00:00:00)?(\.0{6,})?$", "", self.texts[code])

    def listed(self) -> list[str]:
        """Return the first few distinct values that are not blank, as text for a message."""
        return list(dict.fromkeys(map(self.shown, np.flatnonzero(~self.is_blank)[:1000])))

    def sample(self) -> "Label":
        """Return the label with up to a thousand of its values, to tell what kind they are."""
        step = 1 + len(self.values) // 1000
        return replace(
            self,
            values=self.values[::step],
            writers=self.writers[::step],
            locate=lambda i: self.locate(i * step),
        )

    def at_rows(self, rows: np.ndarray) -> "Label":
        """Return the label of some rows, without the values that only other rows have."""
        codes = self.codes[rows]
        kept = np.flatnonzero(is_used := np.bincount(codes, minlength=len(self.values)) > 0)
        return replace(
            self,
            codes=(is_used.cumsum(dtype=np.int32) - 1)[codes],
            values=self.values[kept],
            writers=self.writers[kept],
            locate=lambda i: self.locate(kept[i]),
        )

    def matching(self, wanted: Sequence[object]) -> np.ndarray:
        """Return whether each place has a wanted value. A wanted text may hold wildcards."""
        patterns = stripped(np.array([*map(str, wanted)], object))
        numbers = pd.to_numeric(patterns, errors="coerce")
        texts = [text.partition("T00:00:00")[0] for text in self.texts]
        if self.values.dtype.kind in "mM":
            with suppress(ValueError):
                read = pd.to_datetime if self.values.dtype.kind == "M" else pd.to_timedelta
                return np.isin(self.values, read(patterns).to_numpy())[self.codes]
        found = [any(text == p or fnmatchcase(text, p) for p in patterns) for text in texts]
        are_equal = np.isin(pd.to_numeric(np.array(texts, object), errors="coerce"), numbers)
        return (are_equal | found)[self.codes]

    def places_of(self, wanted: Sequence[object]) -> np.ndarray:
        """Return the flat places that have a wanted value, or raise an error if there are none."""
        if not (places := np.flatnonzero(self.matching(wanted))).size:
            known = short_list(self.listed())
            cause = f"no {self.name} is {' or '.join(map(str, wanted))}; the values are {known}"
            raise file_error(self.locate(0), cause)
        return places


def standard_word(name: str) -> str:
    """Return a folded name, with the usual spellings of latitude and longitude made the same."""
    return _SYNONYMS.get(folded(name), folded(name))


def group_numbers(codes: Iterable[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of arrays of codes, in order of first appearance.

    The arrays hold integers from zero, and broadcast together.
    """
    key, size = np.zeros((), np.int64), 1
    for own in codes:
        if size * (count := int(own.max(initial=0)) + 1) >= 2**62:
            size = int((key := group_numbers([key])).max()) + 1
        key, size = key * np.int64(count) + own, size * count
    return pd.factorize(key.ravel())[0].reshape(key.shape)


def first_places(groups: np.ndarray) -> np.ndarray:
    """Return where each group first appears, given flat numbers from `group_numbers`."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))


def determines(groups: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether all the places in each group have the same code."""
    groups, codes = (a.ravel() for a in np.broadcast_arrays(groups, codes))
    one_of_each = np.empty(groups.max(initial=0) + 1, codes.dtype)
    one_of_each[groups] = codes
    return bool((one_of_each[groups] == codes).all())


def count_of(groups: np.ndarray) -> int:
    """Return the number of groups, given the numbers from `group_numbers`."""
    return int(groups.max(initial=-1)) + 1


def combinations(first: Label, second: Label) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number of each place's pair of values, and the two codes of each such pair."""
    groups = group_numbers([first.codes, second.codes])
    places = first_places(groups.ravel())
    a, b = (np.broadcast_to(one.codes, groups.shape).flat[places] for one in (first, second))
    return groups, a, b


def as_numbers(label: Label) -> np.ndarray:
    """Return the distinct values as floats, with NaN for any that is not a number."""

    def number(text: str) -> float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return math.nan

    return np.array([*map(number, label.texts)], float)


def short_list(names: Sequence[str]) -> str:
    """Return the first six names, joined by commas, and an ellipsis if there are more."""
    return ", ".join(names[:6]) + (", ..." if names[6:] else "")
