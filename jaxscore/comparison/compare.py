"""Tables of mean scores, with tests of their differences."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxscore.comparison.summaries import Sampling, aligned_with, figures, on_host
from jaxscore.comparison.table import Column, Table
from jaxscore.core.arrays import Numbers, flag
from jaxscore.core.functions import require_callable
from jaxscore.core.labels import require_same_index
from jaxscore.scores.inputs import Kernel, Rule
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight

_COLUMNS = (
    Column("mean", "Mean", "#.5g"),
    Column("standard_error", "s.e.", "#.2g"),
    Column("difference", "Difference", "#.4g"),
    Column("difference_error", "s.e.", "#.2g"),
    Column("pvalue", "p", ".4f"),
    Column("periods", "Periods", ",d"),
)
_CLUSTERS, _SKILL = Column("clusters", "Clusters", ",d"), Column("skill", "Skill", ".3f")


def compare(
    forecasts: Mapping[Any, Any],
    y: Numbers,
    *,
    scores: Mapping[Any, Callable[[Any, Any], Any]],
    reference: Hashable | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Any = None,
    case_weights: Numbers | None = None,
    skill: bool = False,
    window: str = "rectangular",
) -> Table:
    """Mean scores, their differences from the reference's, and Diebold-Mariano p-values.

    The result prints as a table, and has `to_pandas()`. A case in which any forecast's score is
    NaN is left out for all of them, and the table says so.

    Args:
        forecasts: Forecasts of the same cases, by name.
        y: The observations.
        scores: Functions `score(forecast, y)`, by name, each giving a value a case.
        reference: The forecast to compare with; by default the first.
        horizon: How many periods, or clusters, ahead the forecasts look. It widens the errors.
        alternative: "two-sided", "less" (better than the reference) or "greater".
        cluster: Labels of the cases that are not independent, such as all stations on one date.
            It broadcasts with the scores, and several batch axes need it.
        case_weights: Weights in the mean, such as areas, which broadcast with the scores.
        skill: Add the column 1 − mean / the reference's mean.
        window: "rectangular" or "bartlett", as for `diebold_mariano`.

    >>> forecasts = {"narrow": js.Normal(0, 1), "wide": js.Normal(0, 3)}
    >>> print(js.compare(forecasts, [0.3, -1, 0.5, 2], scores={"CRPS": js.crps}).to_pandas().shape)
    (2, 6)
    """
    reference = _reference(forecasts, reference)
    if not isinstance(scores, Mapping) or not scores:
        raise TypeError('scores must name one or more scores, as in {"CRPS": js.crps}.')
    series = {}
    for label, score in scores.items():
        require_callable(score, f"The score {label!r}")
        series[label,] = {name: score(one, y) for name, one in forecasts.items()}
    observed = getattr(next(iter(forecasts.values())), "event_shape", ())
    cluster, case_weights = aligned_with(
        y, len(observed), cluster=cluster, case_weights=case_weights
    )
    missing = np.isnan(on_host(y, "y")).any(tuple(range(-len(observed), 0)))
    return _table(
        ("score",),
        series,
        _Design(reference, horizon, alternative, window, cluster, case_weights, skill),
        missing,
    )


def compare_scores(
    scores: Mapping[Any, Numbers],
    *,
    reference: Hashable | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Any = None,
    case_weights: Numbers | None = None,
    skill: bool = False,
    window: str = "rectangular",
) -> Table:
    """`compare` for scores that are already computed.

    Args:
        scores: Arrays of one shape by forecast, or a DataFrame with a column for each.
        reference: The forecast to compare with; by default the first.
        horizon: How many periods, or clusters, ahead the forecasts look.
        alternative: "two-sided", "less" (better than the reference) or "greater".
        cluster: Labels of the cases that are not independent, as for `compare`.
        case_weights: Weights in the mean, which broadcast with the scores.
        skill: Add the column 1 − mean / the reference's mean.
        window: "rectangular" or "bartlett", as for `diebold_mariano`.

    >>> scores = {"old": [[2, 4], [1, 1], [3, 1]], "new": [[1, 3], [1, 0], [1, 0]]}
    >>> table = js.compare_scores(scores, cluster=[["Mon"], ["Tue"], ["Wed"]], skill=True)
    >>> print(table.to_pandas().skill["new"])
    0.5
    """
    scores = dict(scores.items()) if hasattr(scores, "columns") else scores
    reference = _reference(scores, reference)
    cluster, case_weights = aligned_with(
        scores[reference], 0, cluster=cluster, case_weights=case_weights
    )
    return _table(
        (),
        {(): scores},
        _Design(reference, horizon, alternative, window, cluster, case_weights, skill),
    )


def compare_levels(
    forecasts: Mapping[Any, Any],
    y: Numbers,
    *,
    levels: Numbers,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool = True,
    rule: Rule | None = None,
    reference: Hashable | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Any = None,
    case_weights: Numbers | None = None,
    window: str = "rectangular",
) -> Table:
    """`compare` by the level-set score at each level: where one forecast beats another.

    Twice the integral of a difference over all levels is the difference in the L² score (the
    paper's Theorem 2).

    Args:
        forecasts: Forecasts of the same cases, by name.
        y: The observations.
        levels: `(L,)`. The table has a row for each level and forecast.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: As for `level_set_score`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.
        reference: The forecast to compare with; by default the first.
        horizon: How many periods, or clusters, ahead the forecasts look.
        alternative: "two-sided", "less" (better than the reference) or "greater".
        cluster: Labels of the cases that are not independent, as for `compare`.
        case_weights: Weights in the mean, which broadcast with the scores.
        window: "rectangular" or "bartlett", as for `diebold_mariano`.

    >>> rivals, step = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}, js.kernels.Heaviside()
    >>> table = js.compare_levels(rivals, [1, 1], levels=[0.25, 0.75], kernel=step, reduced=False)
    >>> print(table.to_pandas().difference.xs("high", level="forecast").tolist())
    [0.5, -0.5]
    """
    reference = _reference(forecasts, reference)
    score = partial(
        level_set_score, levels=levels, kernel=kernel, weight=weight, reduced=reduced, rule=rule
    )
    values = {name: on_host(score(one, y), "A score") for name, one in forecasts.items()}
    series = {
        (level,): {name: table[..., i] for name, table in values.items()}
        for i, level in enumerate(np.asarray(levels).tolist())
    }
    own = len(getattr(forecasts[reference], "event_shape", ()))
    cluster, case_weights = aligned_with(y, own, cluster=cluster, case_weights=case_weights)
    return _table(
        ("level",),
        series,
        _Design(reference, horizon, alternative, window, cluster, case_weights, False),
    )


class _Design(NamedTuple):
    reference: Hashable
    horizon: int
    alternative: str
    window: str
    cluster: Any
    case_weights: Numbers
    skill: bool


def _reference(forecasts: Mapping[Any, Any], name: Hashable | None) -> Hashable:
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise TypeError('forecasts must name one or more forecasts, as in {"mine": forecast}.')
    if name is not None and name not in forecasts:
        raise ValueError(f"reference must be one of {list(forecasts)}, not {name!r}.")
    require_same_index(**{repr(label): one for label, one in forecasts.items()})
    return next(iter(forecasts)) if name is None else name


def _table(
    index: tuple[str, ...],
    series: Mapping[Any, Mapping[Any, Any]],
    design: _Design,
    unobserved: Any = None,
) -> Table:
    rows, left_out, uneven = dict[Any, Any](), 0, set[Any]()
    for labels, given in series.items():
        arrays = {name: on_host(one, f"The scores of {name!r}") for name, one in given.items()}
        if len(shapes := {one.shape for one in arrays.values()}) > 1:
            raise ValueError(f"The forecasts cover different numbers of periods: {sorted(shapes)}.")
        sampling = Sampling.of(shape := shapes.pop(), design.cluster, design.case_weights)
        scores = {name: one.ravel() for name, one in arrays.items()}
        found = figures(scores, sampling, *design[:4])
        rows |= {(*labels, name): row for name, row in found.items()}
        missing = {name: np.isnan(one) & (sampling.weights > 0) for name, one in scores.items()}
        left_out = max(left_out, int(np.any([*missing.values()], 0).sum()))
        excused = np.all([*missing.values()], 0)
        if np.shape(unobserved) == shape:
            excused = unobserved.ravel()
        uneven |= {name for name, one in missing.items() if (one & ~excused).any()}
    sides = (
        "two-sided" if design.alternative == "two-sided" else f"one-sided ({design.alternative})"
    )
    title = (
        f"Lower is better. Differences and their {sides} p-values are against {design.reference}."
    )
    if left_out:
        title += f"\nLeft out: up to {left_out:,} period(s) in which a score is NaN."
    if uneven:
        caution = (
            f"The score of {', '.join(sorted(map(str, uneven)))} is NaN for cases that were "
            "observed. Leaving those out favours a forecast that fails where it would score badly, "
            "as one with no member in the emphasis of an outcome-weighted score does."
        )
        title += f"\n{caution}"
        warnings.warn(caution, stacklevel=3)
    columns = [
        *_COLUMNS,
        *[_CLUSTERS] * (design.cluster is not None),
        *[_SKILL] * flag(design.skill, "skill"),
    ]
    return Table(title, (*index, "forecast"), tuple(columns), rows, design.reference)
