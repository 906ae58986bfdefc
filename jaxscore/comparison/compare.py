"""The functions that compare forecasts in a table of mean scores and tests of equal accuracy."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from jaxscore.comparison.summaries import (
    Labels,
    Name,
    Sampling,
    Settings,
    aligned_with,
    choose_reference,
    on_host,
    require_named,
    summary_rows,
)
from jaxscore.comparison.table import Column, RowLabels, Table
from jaxscore.core.arrays import Numbers, flag
from jaxscore.core.functions import require_callable
from jaxscore.core.warn import warn
from jaxscore.engine.inputs import Kernel, Rule
from jaxscore.forecasts.base import Forecast
from jaxscore.region import Region
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight

Label = TypeVar("Label", bound=Hashable)
Scored = TypeVar("Scored")  # whatever a user's score takes as its first argument

_Series = dict[RowLabels, dict[Hashable, Numbers]]
"""The scores of each forecast, under the labels of a score or a level."""
_Curves = dict[Hashable, np.ndarray]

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
    forecasts: Mapping[Name, Scored],
    y: Numbers,
    *,
    scores: Mapping[Label, Callable[[Scored, Numbers], Numbers]],
    reference: Name | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Labels | None = None,
    case_weights: Numbers | None = None,
    skill: bool = False,
    window: str = "rectangular",
) -> Table:
    """Compare forecasts by their mean scores, and test each one against a reference forecast.

    A forecast's mean score is Σ c S(forecast, y) / Σ c over the cases, with the case weights c.
    Its difference from the reference's mean is tested by `diebold_mariano`. A case in which any
    forecast's score is NaN is left out for all the forecasts, and the table says so.

    Args:
        forecasts: A dict from names to forecasts of the same cases.
        y: The observations.
        scores: A dict from names to functions `score(forecast, y)` that return one value per case.
        reference: The name of the forecast that the others are compared with. The default is the
            first forecast.
        horizon: How many periods ahead the forecasts look, or how many clusters with `cluster`.
            The standard errors allow for correlation at up to `horizon − 1` lags.
        alternative: "two-sided", "less" (better than the reference) or "greater" (worse).
        cluster: Labels that group the cases that depend on each other, such as all the stations on
            one date. The labels broadcast with the scores, and are required if the scores have
            several axes.
        case_weights: The weight of each case in the means, such as its area. The weights broadcast
            with the scores.
        skill: Whether to add a column of skill scores, 1 − mean / the reference's mean.
        window: The lag window, "rectangular" or "bartlett", as for `diebold_mariano`.

    Returns:
        A table with one row per score and forecast, which prints itself and has `to_pandas()`. Its
        columns are `mean`, `standard_error`, `difference`, `difference_error`, `pvalue` and
        `periods`, followed by `clusters` and `skill` if those options are given.

    >>> forecasts = {"narrow": js.Normal(0, 1), "wide": js.Normal(0, 3)}
    >>> print(js.compare(forecasts, [0.3, -1, 0.5, 2], scores={"CRPS": js.crps}).to_pandas().shape)
    (2, 6)
    """
    reference = choose_reference(forecasts, reference, "forecasts")
    require_named(scores, "scores", '{"CRPS": js.crps}')
    series: _Series = {}
    for label, score in scores.items():
        require_callable(score, f"The score {label!r}")
        series[label,] = {name: score(forecast, y) for name, forecast in forecasts.items()}
    event_ndim = len(getattr(next(iter(forecasts.values())), "event_shape", ()))
    cluster, case_weights = aligned_with(y, event_ndim, cluster=cluster, case_weights=case_weights)
    unobserved = np.isnan(on_host(y, "y")).any(tuple(range(-event_ndim, 0)))
    settings = Settings(reference, horizon, alternative, window, cluster, case_weights, skill)
    return _table(("score",), series, settings, np.asarray(unobserved))


def compare_scores(
    scores: Mapping[Name, Numbers],
    *,
    reference: Name | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Labels | None = None,
    case_weights: Numbers | None = None,
    skill: bool = False,
    window: str = "rectangular",
) -> Table:
    """Compare forecasts as `compare` does, from scores that are already computed.

    Args:
        scores: A dict from the forecasts' names to arrays of scores, all of one shape, or a
            DataFrame with one column per forecast.
        reference: The name of the forecast that the others are compared with. The default is the
            first forecast.
        horizon: How many periods ahead the forecasts look, or how many clusters with `cluster`.
            The standard errors allow for correlation at up to `horizon − 1` lags.
        alternative: "two-sided", "less" (better than the reference) or "greater" (worse).
        cluster: Labels that group the cases that depend on each other, as for `compare`.
        case_weights: The cases' weights in the means, which broadcast with the scores.
        skill: Whether to add a column of skill scores, 1 − mean / the reference's mean.
        window: The lag window, "rectangular" or "bartlett", as for `diebold_mariano`.

    Returns:
        A table with one row per forecast, and the same columns as that of `compare`.

    >>> scores = {"old": [[2, 4], [1, 1], [3, 1]], "new": [[1, 3], [1, 0], [1, 0]]}
    >>> table = js.compare_scores(scores, cluster=[["Mon"], ["Tue"], ["Wed"]], skill=True)
    >>> print(table.to_pandas().skill["new"])
    0.5
    """
    scores = dict(scores.items()) if hasattr(scores, "columns") else scores
    reference = choose_reference(scores, reference, "scores")
    cases = scores[reference]
    cluster, case_weights = aligned_with(cases, 0, cluster=cluster, case_weights=case_weights)
    settings = Settings(reference, horizon, alternative, window, cluster, case_weights, skill)
    return _table((), {(): dict(scores.items())}, settings)


def compare_levels(
    forecasts: Mapping[Name, Forecast | Region],
    y: Numbers,
    *,
    levels: Numbers,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool = True,
    rule: Rule | None = None,
    reference: Name | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
    cluster: Labels | None = None,
    case_weights: Numbers | None = None,
    window: str = "rectangular",
) -> Table:
    """Compare forecasts by the level-set score at each level, to show where one beats another.

    The level-set score is ∫ (level − w(z − y)) h(z) dz over the set where g = f ∗ w ≥ level. Twice
    the integral of a difference over all levels is the difference in the L² score (Theorem 2 of
    the paper).

    Args:
        forecasts: A dict from names to forecasts of the same cases.
        y: The observations.
        levels: The levels, of shape `(L,)`.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        reduced: Whether to leave out the term that depends on y alone, as for `level_set_score`.
        rule: The integration rule, from `js.rules`. The default is a closed form or quadrature.
        reference: The name of the forecast that the others are compared with. The default is the
            first forecast.
        horizon: How many periods ahead the forecasts look, or how many clusters with `cluster`.
            The standard errors allow for correlation at up to `horizon − 1` lags.
        alternative: "two-sided", "less" (better than the reference) or "greater" (worse).
        cluster: Labels that group the cases that depend on each other, as for `compare`.
        case_weights: The cases' weights in the means, which broadcast with the scores.
        window: The lag window, "rectangular" or "bartlett", as for `diebold_mariano`.

    Returns:
        A table with one row per level and forecast, and the same columns as that of `compare`.
        `jaxscore.plot.difference_by_level` draws it.

    >>> rivals, step = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}, js.kernels.Heaviside()
    >>> table = js.compare_levels(rivals, [1, 1], levels=[0.25, 0.75], kernel=step, reduced=False)
    >>> print(table.to_pandas().difference.xs("high", level="forecast").tolist())
    [0.5, -0.5]
    """
    reference = choose_reference(forecasts, reference, "forecasts")
    score = partial(
        level_set_score, levels=levels, kernel=kernel, weight=weight, reduced=reduced, rule=rule
    )
    scores = {name: on_host(score(forecast, y), "A score") for name, forecast in forecasts.items()}
    series: _Series = {
        (level,): {name: values[..., i] for name, values in scores.items()}
        for i, level in enumerate(np.asarray(levels).tolist())
    }
    event_ndim = len(getattr(forecasts[reference], "event_shape", ()))
    cluster, case_weights = aligned_with(y, event_ndim, cluster=cluster, case_weights=case_weights)
    settings = Settings(reference, horizon, alternative, window, cluster, case_weights, False)
    return _table(("level",), series, settings)


def differences_by_level(table: Table) -> tuple[np.ndarray, Hashable, _Curves, _Curves]:
    """Return the levels, reference, differences and standard errors in a table of `compare_levels`.

    The levels are in increasing order. The differences and their standard errors are dicts, with
    one value per level for each forecast other than the reference.
    """
    if not isinstance(table, Table) or table._index[0] != "level":
        raise TypeError("table must be the result of js.compare_levels.")
    levels = np.unique(np.array([level for level, _ in table._rows]))
    names = [name for level, name in table._rows if level == levels[0] and name != table._reference]
    differences, errors = (
        {name: np.array([table._rows[level, name][column] for level in levels]) for name in names}
        for column in ("difference", "difference_error")
    )
    return levels, table._reference, differences, errors


def _table(
    index: tuple[str, ...], series: _Series, settings: Settings, no_y: np.ndarray | None = None
) -> Table:
    """Return the table of a comparison, and warn about forecasts that fail on observed cases.

    `index` names the labels of `series`, and `no_y` marks the cases whose observation is missing.
    Without `no_y`, a case counts as unobserved if every forecast's score is NaN.
    """
    rows, left_out, failing = dict[RowLabels, dict[str, float]](), 0, set[Hashable]()
    for labels, given in series.items():
        arrays = {name: on_host(raw, f"The scores of {name!r}") for name, raw in given.items()}
        if len(shapes := {array.shape for array in arrays.values()}) > 1:
            raise ValueError(f"The forecasts cover different numbers of periods: {sorted(shapes)}.")
        sampling = Sampling.of(shape := shapes.pop(), settings.cluster, settings.case_weights)
        scores = {name: array.ravel() for name, array in arrays.items()}
        for name, row in summary_rows(scores, sampling, settings).items():
            rows[*labels, name] = row
        missing = np.isnan([*scores.values()]) & (sampling.weights > 0)
        left_out = max(left_out, int(missing.any(0).sum()))
        unobserved = no_y.ravel() if no_y is not None and no_y.shape == shape else missing.all(0)
        failing |= {name for i, name in enumerate(scores) if (missing[i] & ~unobserved).any()}
    reference, alternative = settings.reference, settings.alternative
    sides = "two-sided" if alternative == "two-sided" else f"one-sided ({alternative})"
    title = f"Lower is better. Differences and their {sides} p-values are against {reference}."
    if left_out:
        title += f"\nLeft out: up to {left_out:,} period(s) in which a score is NaN."
    if failing:
        caution = (
            f"The score of {', '.join(sorted(map(str, failing)))} is NaN for cases that were "
            "observed. Leaving those out favours a forecast that fails where it would score badly, "
            "as one with no member in the emphasis of an outcome-weighted score does."
        )
        title += f"\n{caution}"
        warn(caution)
    columns = _COLUMNS + (_CLUSTERS,) * (settings.cluster is not None)
    columns += (_SKILL,) * flag(settings.skill, "skill")
    return Table(title, (*index, "forecast"), columns, rows, reference)
