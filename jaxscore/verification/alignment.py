"""Lines up the cases and variables of several models, so that their scores can be compared."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.ensemble_cases import Cases
from jaxscore.io.archives.labels import Times, label_keys
from jaxscore.io.tables.source import Dialect


class ModelScores(NamedTuple):
    """One model's scores, with one entry per case. A score that a case lacks is NaN."""

    labels: pd.DataFrame
    scores: dict[str, np.ndarray]
    y: np.ndarray  # summed over the variables, to check that the models' observations agree
    skipped: np.ndarray  # why a case was skipped: empty if it was not, None if it has no forecast

    @classmethod
    def from_cases(cls, cases: Cases, scores: Mapping[str, np.ndarray]) -> "ModelScores":
        """Return an entry for every case, given the scores of the cases that are not skipped."""

        def for_every_case(values: np.ndarray) -> np.ndarray:
            if len(values) == len(cases.skipped):
                return np.asarray(values, float)
            every = np.full(len(cases.skipped), np.nan)
            every[cases.skipped == ""] = values
            return every

        scores = {name: for_every_case(values) for name, values in scores.items()}
        return cls(cases.labels, scores, for_every_case(cases.y.sum(1)), cases.skipped)


def align_variables(cases: Cases, variables: list[str], model: str, order_matters: bool) -> Cases:
    """Return the cases with their variables in the given order, which is another model's.

    If the two models spell their variables differently, the cases keep their own order. That raises
    an error if `order_matters`, or if the numbers of variables differ.
    """
    if cases.variables == variables:
        return cases
    if sorted(cases.variables) == sorted(variables):
        order = np.argsort(cases.variables)[np.argsort(np.argsort(variables))]
        members, y = cases.members[..., order], cases.y[:, order]
        return cases._replace(members=members, y=y, variables=variables)
    if order_matters or len(cases.variables) != len(variables):
        raise ValueError(
            f"{model} has the variables {short_list(cases.variables)}, but another model has "
            f"{short_list(variables)}. Label them alike, or choose those they share with --select."
        )
    return cases


def short_list(variables: Sequence[str]) -> str:
    """Return the first six names, joined by commas, and an ellipsis if there are more."""
    return ", ".join(variables[:6]) + (", ..." if variables[6:] else "")


def align_cases(
    parts: Sequence[tuple[str, ModelScores]], keys: list[str], dialect: Dialect
) -> dict[str, ModelScores]:
    """Return each model's scores, with cases that have the same `keys` in the same position.

    Each part is a model's name and some of its scores. The parts of one model, such as the scores
    of its members and of its quantiles, are merged.
    """
    case = _case_numbers([part.labels for _, part in parts], keys, dialect)
    every = pd.concat([part.labels for _, part in parts], ignore_index=True)
    labels = every.iloc[np.unique(case, return_index=True)[1]].reset_index(drop=True)
    models = {
        name: ModelScores(labels, {}, np.full(len(labels), np.nan), np.full(len(labels), None))
        for name, _ in parts
    }
    positions = np.split(case, np.cumsum([len(part.y) for _, part in parts])[:-1])
    for (name, part), rows in zip(parts, positions, strict=True):
        if len(np.unique(rows)) < len(rows):
            raise ValueError(
                f"{name} has two forecasts with the same {', '.join(keys)}; name more columns in "
                "--case."
            )
        merged = models[name]
        for key, values in part.scores.items():
            merged.scores.setdefault(key, np.full(len(labels), np.nan))[rows] = values
        merged.y[rows] = np.fmax(merged.y[rows], part.y)
        cause = merged.skipped[rows]
        merged.skipped[rows] = np.where(cause.astype(bool), cause, part.skipped)
    return models


def _case_numbers(labels: list[pd.DataFrame], keys: list[str], dialect: Dialect) -> np.ndarray:
    """Return a case number for each row of each table in turn.

    Two rows get the same number if their keys mean the same, however the keys are written.
    """
    times = Times.named(keys)

    def column(key: str) -> np.ndarray:
        period = "s" if key in (times.start, times.valid) else None
        return np.hstack(
            [label_keys(part[key].to_numpy(), key, dialect, period) for part in labels]
        )

    table = pd.DataFrame({key: column(key) for key in keys})
    return table.groupby(keys, sort=False).ngroup().to_numpy()


def require_same_observations(models: Mapping[str, ModelScores]) -> None:
    """Raise an error if a model's observation of a case differs from the first model's."""
    (first_name, first), *others = models.items()
    for name, other in others:
        for row in np.flatnonzero(np.abs(other.y - first.y) > 1e-6 * np.abs(first.y))[:1]:
            where = ", ".join(f"{k} {v}" for k, v in other.labels.iloc[row].items())
            raise ValueError(f"{first_name} and {name} have conflicting observations for {where}.")


def score_names(models: Mapping[str, ModelScores]) -> list[str]:
    """Return the names of the scores that any model has, in order of first appearance."""
    return list(dict.fromkeys(name for results in models.values() for name in results.scores))


def case_table(models: Mapping[str, ModelScores]) -> pd.DataFrame:
    """Return a table with one row per model and case, which is what `--out` writes.

    A label gains a trailing underscore if it has the name of one of the table's own columns.
    """
    names, frames = score_names(models), []
    taken = [*names, "skipped", "model"] if len(models) > 1 else [*names, "skipped"]
    for model, results in models.items():
        scores = {name: results.scores.get(name, np.nan) for name in names}
        frame = results.labels.rename(columns=lambda c: f"{c}_" if c in taken else c)
        frame = frame.assign(**scores, skipped=results.skipped)
        if len(models) > 1:
            frame.insert(0, "model", model)
        frames.append(frame[frame.skipped.notna()])
    return pd.concat(frames, ignore_index=True)
