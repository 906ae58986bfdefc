"""Lining up the cases and variables of several models, so that their scores can be compared."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._ensemble_cases import Cases
from jaxscore.io._labels import Times, keys_of
from jaxscore.io._source import Dialect


class Scored(NamedTuple):
    """One model's entry for every case, with NaN for a score that it lacks."""

    labels: pd.DataFrame
    scores: dict[str, np.ndarray]
    y: np.ndarray  # summed over the variables, to check that the models saw the same
    skipped: np.ndarray  # the cause, or empty; None where the model has no forecast

    @classmethod
    def of(cls, cases: Cases, scores: Mapping[str, np.ndarray]) -> "Scored":
        """From the scores of the cases that are not skipped."""

        def for_every_case(values: np.ndarray) -> np.ndarray:
            if len(values) == len(cases.skipped):
                return np.asarray(values, float)
            every = np.full(len(cases.skipped), np.nan)
            every[cases.skipped == ""] = values
            return every

        scores = {key: for_every_case(own) for key, own in scores.items()}
        return cls(cases.labels, scores, for_every_case(cases.y.sum(1)), cases.skipped)


def with_variables(cases: Cases, variables: list[str], source: str, order_matters: bool) -> Cases:
    """With its variables in the order of another model's.

    Names that are spelled differently are left in their own order, unless that matters.
    """
    if cases.variables == variables:
        return cases
    if sorted(cases.variables) == sorted(variables):
        order = np.argsort(cases.variables)[np.argsort(np.argsort(variables))]
        members, y = cases.members[..., order], cases.y[:, order]
        return cases._replace(members=members, y=y, variables=variables)
    if order_matters or len(cases.variables) != len(variables):
        raise ValueError(
            f"{source} has the variables {listed(cases.variables)}, but another model has "
            f"{listed(variables)}. Label them alike, or choose those they share with --select."
        )
    return cases


def listed(variables: Sequence[str]) -> str:
    return ", ".join(variables[:6]) + (", ..." if variables[6:] else "")


def side_by_side(
    parts: Sequence[tuple[str, Scored]], keys: list[str], dialect: Dialect
) -> dict[str, Scored]:
    """By model, its parts merged, with the case that has the same `keys` at each place."""
    case = _case_numbers([part.labels for _, part in parts], keys, dialect)
    every = pd.concat([part.labels for _, part in parts], ignore_index=True)
    labels = every.iloc[np.unique(case, return_index=True)[1]].reset_index(drop=True)
    models = {
        name: Scored(labels, {}, np.full(len(labels), np.nan), np.full(len(labels), None))
        for name, _ in parts
    }
    places = np.split(case, np.cumsum([len(part.y) for _, part in parts])[:-1])
    for (name, part), own in zip(parts, places, strict=True):
        if len(np.unique(own)) < len(own):
            raise ValueError(
                f"{name} has two forecasts with the same {', '.join(keys)}; name more columns in "
                "--case."
            )
        merged = models[name]
        for key, values in part.scores.items():
            merged.scores.setdefault(key, np.full(len(labels), np.nan))[own] = values
        merged.y[own] = np.fmax(merged.y[own], part.y)
        cause = merged.skipped[own]
        merged.skipped[own] = np.where(cause.astype(bool), cause, part.skipped)
    return models


def _case_numbers(labels: list[pd.DataFrame], keys: list[str], dialect: Dialect) -> np.ndarray:
    """A number for each row of each table in turn, which is equal where the keys mean the same."""
    times = Times.named(keys)

    def column(key: str) -> np.ndarray:
        period = "s" if key in (times.start, times.valid) else None
        return np.hstack([keys_of(own[key].to_numpy(), key, dialect, period) for own in labels])

    table = pd.DataFrame({key: column(key) for key in keys})
    return table.groupby(keys, sort=False).ngroup().to_numpy()


def require_same_observations(models: Mapping[str, Scored]) -> None:
    (first_name, first), *others = models.items()
    for name, own in others:
        for row in np.flatnonzero(np.abs(own.y - first.y) > 1e-6 * np.abs(first.y))[:1]:
            where = ", ".join(f"{k} {v}" for k, v in own.labels.iloc[row].items())
            raise ValueError(f"{first_name} and {name} have conflicting observations for {where}.")


def as_frame(models: Mapping[str, Scored]) -> pd.DataFrame:
    """The rows of `--out`. A label that is named like one of its own columns gains a `_`."""
    names = list(dict.fromkeys(key for own in models.values() for key in own.scores))
    taken = [*names, "skipped", "model"] if len(models) > 1 else [*names, "skipped"]
    frames = []
    for model, own in models.items():
        frame = own.labels.rename(columns=lambda c: f"{c}_" if c in taken else c)
        frame = frame.assign(
            **{key: own.scores.get(key, np.nan) for key in names}, skipped=own.skipped
        )
        if len(models) > 1:
            frame.insert(0, "model", model)
        frames.append(frame[frame.skipped.notna()])
    return pd.concat(frames, ignore_index=True)
