"""Deciding which values of labels are the same, however they are written."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxscore.io.archives.labels import Label, as_numbers, standard_word
from jaxscore.io.archives.times import Times, as_years, in_seconds, read_times
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import Dialect

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]\d{1,3})?|[-+]?\d\.\d+e\d{1,3}")
_CHARACTERS = {"Y": 4, "M": 7, "D": 10, "us": 26}  # of ISO 8601, to keep for each period


def identities(
    labels: Sequence[Label], role: str = "case", dialect: Dialect | None = None, period: str = "us"
) -> list[np.ndarray]:
    """Return a number for each value of each label, which is the same for values that are equal.

    Labels with the role of a time are compared as times, truncated to `period`, and leads are
    compared as durations. If that is not possible for every label, or for any other role, they are
    compared as numbers or text.
    """
    kinds = {label.values.dtype.kind for label in labels}
    if not labels[1:] and kinds <= set("iufmM"):  # These have only one spelling.
        return [pd.factorize(labels[0].values, use_na_sentinel=False)[0]]
    keys = None
    if role in ("start", "valid") or "M" in kinds:
        keys = _time_keys(labels, dialect or Dialect(), period)
    elif (role == "lead" or "m" in kinds) and labels[1:]:
        keys = _duration_keys(labels)
    numbers = pd.factorize(np.array(keys or _plain_keys(labels), object))[0].astype(np.int32)
    return np.split(numbers, np.cumsum([len(label.values) for label in labels])[:-1])


def row_codes(label: Label, role: str = "case", dialect: Dialect | None = None) -> np.ndarray:
    """Return a number for each of the label's places, which is the same for equal values."""
    return identities([label], role, dialect)[0][label.codes]


def is_latest(version: Label, groups: np.ndarray, dialect: Dialect) -> np.ndarray:
    """Return whether each row has the latest version in its group. A missing one is the oldest."""
    times = read_times(version, dialect)
    order = as_numbers(version) if times is None else times.utc
    ranks = pd.factorize(np.array(version.texts) if pd.isna(order).all() else order, sort=True)[0]
    own = pd.Series(ranks[version.codes])
    return (own == own.groupby(groups).transform("max")).to_numpy()


def _time_keys(labels: Sequence[Label], dialect: Dialect, period: str) -> list[object] | None:
    """Return the times as integers, or as text in ISO 8601 if some are in another calendar."""
    read = [read_times(a, dialect) or (as_years(a) if period == "Y" else None) for a in labels]
    times = [own for own in read if own is not None]
    if len(times) < len(labels):
        return None
    # Local midnight means that day, if it is compared with days that have no time zone.
    are_days = period != "us" or all(map(are_midnights, times))
    is_local = are_days and any(np.isnan(t.offsets[pd.notna(t.local)]).any() for t in times)
    if all(own.local.dtype != object for own in times):
        every = np.hstack([own.local if is_local else own.utc for own in times])
        return every.astype(f"datetime64[{period}]").astype(np.int64).tolist()
    keys = list[str]()
    for own in times:
        if own.local.dtype == object:
            keys += (time.isoformat(timespec="microseconds") for time in own.local)
        else:
            keys += np.datetime_as_string(own.local if is_local else own.utc).tolist()
    return [key[: _CHARACTERS[period]] for key in keys]


def are_midnights(times: Times) -> bool:
    """Return whether every time is the start of its day, where it was written."""
    local = times.local
    return local.dtype != object and bool(
        ((local == local.astype("M8[D]")) | np.isnat(local)).all()
    )


def _duration_keys(labels: Sequence[Label]) -> list[object] | None:
    seconds = [own for own in map(in_seconds, labels) if own is not None]
    if len(seconds) < len(labels) or any(" ahead " in text for a in labels for text in a.texts):
        return None
    return [str(amount) for amount in np.hstack(seconds).round(3)]


def _plain_keys(labels: Sequence[Label]) -> list[object]:
    """Return each value as an exact number if it is one, and otherwise as text.

    So 01 equals 1, and 45.50 equals 45.5. But if one writer uses two such spellings in a label,
    they must name different things, and all the values are compared as text.
    """
    texts = [re.sub(r"(?<=^\d)\.0+$|(?<=\d\d)\.0+$", "", t) for a in labels for t in a.texts]
    writers = [(k, writer) for k, a in enumerate(labels) for writer in a.writers.tolist()]
    numbers = {text: Decimal(text.replace(",", ".")) for text in texts if _NUMBER.fullmatch(text)}
    spellings = {pair for pair in zip(writers, texts, strict=True) if pair[1] in numbers}
    word = standard_word(labels[0].name)
    is_angle = word in ("lat", "lon")
    if len({(who, numbers[text]) for who, text in spellings}) < len(spellings) and not is_angle:
        return list(texts)
    if word == "lon":
        numbers = {text: (number % 360 + 360) % 360 for text, number in numbers.items()}
    users = dict[Decimal, set[object]]()
    for who, text in spellings:
        users.setdefault(numbers[text], set()).add(who)
    # Storage rounds a number, so one writer's 1/3 may differ in its last digits from another's.
    is_single = any(label.values.dtype == np.float32 for label in labels)
    relative, same = 1.2e-7 if is_single else 1e-13, dict[Decimal, Decimal]()
    for low, high in pairwise(sorted(users) if len(set(writers)) > 1 else ()):
        first, size = same.get(low, low), max(abs(float(high)), 1e-2)
        is_near = float(high - first) <= (5e-5 if is_angle else min(relative * size, 0.25))
        are_whole = low == low.to_integral() and high == high.to_integral()
        if is_near and not are_whole and users[first].isdisjoint(users[high]):
            same[high] = first
            users[first] |= users[high]
    is_numeric = bool(numbers) and all(text in numbers or is_missing(text) for text in texts)
    return [
        same.get(numbers[text], numbers[text]) if text in numbers else "" if is_numeric else text
        for text in texts
    ]
