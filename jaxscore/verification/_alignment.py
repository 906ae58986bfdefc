"""Lines up the cases and variables of several models, so that their scores can be compared."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.labels import short_list
from jaxscore.verification._case_scores import PARTS
from jaxscore.verification._screening import Screened


class ModelScores(NamedTuple):
    """One model's scores, with an entry for each case of a piece. A score that it lacks is NaN."""

    labels: pd.DataFrame  # of the model's own cases, indexed by their positions in the piece
    scores: dict[str, np.ndarray]
    y: np.ndarray  # summed over the variables, to check that the models' observations agree
    skipped: np.ndarray  # why each case was skipped, or empty text
    causes: Counter[str]  # the number of skipped cases, by cause

    @classmethod
    def merged(
        cls, parts: Sequence[tuple[pd.DataFrame, Screened, Mapping[str, np.ndarray]]], size: int
    ) -> "ModelScores":
        """Return the scores in a piece of `size` cases, given those of each form of forecast."""
        scores, y, skipped = (
            dict[str, np.ndarray](),
            np.full(size, np.nan),
            np.full(size, "", object),
        )
        is_any_skipped, labels = np.zeros(size, bool), parts[0][0]
        for own, cases, values in parts:
            places = own.index.to_numpy()
            if len(cases.y) < len(places):
                is_skipped = cases.skipped != ""
                is_new = is_skipped & ~is_any_skipped[places]
                skipped[places[is_new]], is_any_skipped[places[is_new]] = (
                    cases.skipped[is_new],
                    True,
                )
                places = places[~is_skipped]
            for name, column in values.items():
                scores.setdefault(name, np.full(size, np.nan))[places] = column
            y[places] = cases.y.sum(1)
            if own is not labels:
                labels = pd.concat([labels, own[~own.index.isin(labels.index)]])
        return cls(labels, scores, y, skipped, Counter(skipped[is_any_skipped]))


def align_variables(
    cases: Screened, variables: list[str], model: str, order_matters: bool
) -> Screened:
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


def require_same_observations(models: Mapping[str, ModelScores]) -> None:
    """Raise an error if two models' observations of a case differ."""
    names = list(models)
    seen = models[names[0]].y
    for name in names[1:]:
        y = models[name].y
        for row in np.flatnonzero(np.abs(y - seen) > 1e-6 * np.abs(seen))[:1]:
            first = next(other for other in names if not np.isnan(models[other].y[row]))
            where = ", ".join(f"{k} {v}" for k, v in models[name].labels.loc[row].items())
            raise ValueError(f"{first} and {name} have conflicting observations for {where}.")
        seen = np.where(np.isnan(seen), y, seen)


def score_names(models: Mapping[str, ModelScores]) -> list[str]:
    """Return the names of the scores that any model has, in order of first appearance."""
    return list(dict.fromkeys(name for results in models.values() for name in results.scores))


def case_table(models: Mapping[str, ModelScores]) -> pd.DataFrame:
    """Return a table with one row per model and case, which is what `--out` writes.

    A label gains a trailing underscore if it has the name of one of the table's own columns.
    """
    names, frames = score_names(models), []
    # Programs read the released columns by position, so the parts of the score come after them.
    columns = sorted([*names, "skipped"], key=PARTS.__contains__)
    taken = [*columns, "model"] if len(models) > 1 else columns
    for model, results in models.items():
        frame = results.labels.sort_index().rename(columns=lambda c: f"{c}_" if c in taken else c)
        own, places = results.scores | {"skipped": results.skipped}, frame.index.to_numpy()
        frame = frame.assign(**{n: own[n][places] if n in own else np.nan for n in columns})
        if len(models) > 1:
            frame.insert(0, "model", model)
        frames.append(frame)
    table = pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)
    return table[sorted(table, key=columns.__contains__)]
