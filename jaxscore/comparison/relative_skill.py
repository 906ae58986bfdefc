"""Pairwise relative skill, which compares models that forecast different cases."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxscore.comparison.summaries import Name, choose_reference, on_host
from jaxscore.core.arrays import Numbers
from jaxscore.core.warn import warn


def relative_skill(
    scores: Mapping[Name, Numbers], *, reference: Name | None = None
) -> dict[Name, float]:
    """Return the relative skill of models that may cover different cases. Lower is better.

    Let r(i, j) be the mean score of model i divided by that of model j, both taken over the cases
    that the two share. The relative skill of model i is the geometric mean of r(i, j) over all
    models j, including i itself. This is the definition of the R package scoringutils.

    As in that package, a pair has no ratio and is left out if it shares no case, or if its means
    are both zero or both infinite. If only one of the means is zero or infinite, the ratio is zero
    or infinite, and so is the skill. That gets a warning, as does a model with no ratio to any
    other. The skill is NaN for a model with no scores, or with both a zero and an infinite ratio.

    Args:
        scores: A dict from the models' names to concrete arrays of scores, all of one shape, or a
            DataFrame with one column per model. NaN marks a case that a model did not forecast.
            Mean scores must not be negative.
        reference: The name of a model. If given, every skill is divided by that model's.

    Returns:
        A dict from each model's name to its relative skill.

    >>> scores = {"baseline": [2, 4, 60], "new": [1, 2, float("nan")]}
    >>> print(f"{js.relative_skill(scores, reference='baseline')['new']:.2f}")
    0.50
    """
    scores = dict(scores.items()) if hasattr(scores, "columns") else scores
    choose_reference(scores, reference, "scores")
    names = list(scores)
    arrays = [on_host(scores[name], f"The scores of {name!r}") for name in names]
    if len(shapes := {array.shape for array in arrays}) > 1:
        raise ValueError(
            f"Every model's scores must have the same shape, not {sorted(shapes)}. Put NaN where a "
            "model has no forecast."
        )
    table = np.stack([array.ravel() for array in arrays])
    totals, has_scores = _shared_totals(table), ~np.isnan(table).all(1)
    if (negative := (totals < 0).any(1) | np.isneginf(table).any(1)).any():
        raise ValueError(
            f"Relative skill is a ratio of mean scores, but {names[negative.argmax()]!r} has a "
            "negative mean. Use a score that cannot be negative, or js.compare_scores."
        )
    if reference is not None and not has_scores[names.index(reference)]:
        raise ValueError(f"The reference, {reference!r}, has no scores. Choose another model.")
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratios = np.log(totals) - np.log(totals.T)
        np.fill_diagonal(log_ratios, np.where(has_scores, 0.0, np.nan))
        log_skill = np.nansum(log_ratios, 1) / (~np.isnan(log_ratios)).sum(1)
        if reference is not None:
            log_skill = log_skill - log_skill[names.index(reference)]
            log_skill[names.index(reference)] = 0.0
    _warn_if_uninformative(names, log_ratios)
    return dict(zip(names, np.exp(log_skill).tolist(), strict=True))


def _shared_totals(table: np.ndarray) -> np.ndarray:
    """Return at [i, j] the sum of row i over the columns in which neither row i nor j is NaN."""
    present, infinite = (~np.isnan(table)).astype(float), np.isinf(table)
    totals = np.where(np.isfinite(table), table, 0.0) @ present.T
    columns = infinite.any(0)  # These are kept out of the product, where ∞ × 0 would be NaN.
    return np.where(infinite[:, columns] @ present[:, columns].T > 0, np.inf, totals)


def _warn_if_uninformative(names: Sequence[Hashable], log_ratios: np.ndarray) -> None:
    """Warn of skills that rest on no comparison, or that one extreme ratio decides."""
    alone = np.flatnonzero((~np.isnan(log_ratios)).sum(1) <= 1)
    if len(names) > 1 and alone.size:
        listed = ", ".join(repr(names[i]) for i in alone.tolist())
        warn(
            f"The relative skill of {listed} says nothing, "
            "since no case gives a ratio of mean scores to another model."
        )
    if (pairs := np.argwhere(np.isneginf(log_ratios))).size:
        better, worse = (names[i] for i in pairs[0].tolist())
        warn(
            f"On the cases that they share, the mean score of {better!r} is zero or that of "
            f"{worse!r} is infinite. That ratio alone decides the relative skill of both. Leave "
            "one of them out to rank the others."
        )
