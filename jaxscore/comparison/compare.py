"""Tables of mean scores, with tests of their differences."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.comparison.table import Column, Table
from jaxscore.core.arrays import Numbers, known
from jaxscore.core.functions import require_callable
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import widest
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


def compare(
    forecasts: Mapping[Any, Any],
    y: Numbers,
    *,
    scores: Mapping[Any, Callable[[Any, Any], Any]],
    reference: Hashable | None = None,
    horizon: int = 1,
    alternative: str = "two-sided",
) -> Table:
    """Mean scores, their differences from the reference's, and Diebold-Mariano p-values.

    The result prints as a table, and has `to_pandas()`. A period in which any forecast's score is
    NaN is left out for all of them, and the table says so.

    Args:
        forecasts: Forecasts of the same periods, by name.
        y: The observations.
        scores: Functions `score(forecast, y)`, by name, each giving a value a period.
        reference: The forecast to compare with; by default the first.
        horizon: How many periods ahead the forecasts look, which widens the standard errors.
        alternative: "two-sided", "less" (better than the reference) or "greater".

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
        series[label] = {name: _on_host(score(one, y), name, 1) for name, one in forecasts.items()}
    return _table("score", series, reference, horizon, alternative)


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
) -> Table:
    """`compare` by the level-set score at each of `levels`: where one forecast beats another.

    Twice the integral of a difference over all levels is the difference in the L² score (the
    paper's Theorem 2). The options are those of `level_set_score` and `compare`.

    >>> rivals, step = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}, js.kernels.Heaviside()
    >>> table = js.compare_levels(rivals, [1, 1], levels=[0.25, 0.75], kernel=step, reduced=False)
    >>> print(table.to_pandas().difference.xs("high", level="forecast").tolist())
    [0.5, -0.5]
    """
    reference = _reference(forecasts, reference)
    score = partial(
        level_set_score, levels=levels, kernel=kernel, weight=weight, reduced=reduced, rule=rule
    )
    values = {name: _on_host(score(one, y), name, 2) for name, one in forecasts.items()}
    series = {
        level: {name: table[:, i] for name, table in values.items()}
        for i, level in enumerate(np.asarray(levels).tolist())
    }
    return _table("level", series, reference, horizon, alternative)


def _reference(forecasts: Mapping[Any, Any], name: Hashable | None) -> Hashable:
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise TypeError('forecasts must name one or more forecasts, as in {"mine": forecast}.')
    if name is not None and name not in forecasts:
        raise ValueError(f"reference must be one of {list(forecasts)}, not {name!r}.")
    require_same_index(**{repr(label): one for label, one in forecasts.items()})
    return next(iter(forecasts)) if name is None else name


def _on_host(scores: Any, name: Hashable, ndim: int) -> np.ndarray:
    host = known(scores, "A score")
    if host is None:
        raise TypeError("A comparison makes a table, so call it outside jit, vmap and grad.")
    if host.ndim != ndim:
        raise ValueError(
            f"Each forecast needs one score a period, but those of {name!r} have shape "
            f"{host.shape}. For several levels, use js.compare_levels."
        )
    return host.astype(float)


def _table(
    index: str,
    series: Mapping[Any, Mapping[Any, np.ndarray]],
    reference: Hashable,
    horizon: int,
    alternative: str,
) -> Table:
    rows, left_out = dict[Any, Any](), 0
    for label, by_name in series.items():
        if len(lengths := {len(scores) for scores in by_name.values()}) > 1:
            raise ValueError(
                f"The forecasts cover different numbers of periods: {sorted(lengths)}."
            )
        values = np.stack(list(by_name.values()))
        missing = np.isnan(values).any(0)
        left_out = max(left_out, int(missing.sum()))
        figures = _figures(
            np.where(missing, np.nan, values), list(by_name).index(reference), horizon, alternative
        )
        rows |= {(label, name): row for name, row in zip(by_name, figures, strict=True)}
    sides = alternative if alternative == "two-sided" else f"one-sided ({alternative})"
    title = f"Lower is better. Differences and their {sides} p-values are against {reference}."
    if left_out:
        title += f"\nLeft out: up to {left_out:,} period(s) in which a score is NaN."
    return Table(title, (index, "forecast"), _COLUMNS, rows, reference)


def _figures(
    scores: np.ndarray, reference: int, horizon: int, alternative: str
) -> list[dict[str, Any]]:
    """An infinite score, as the log score can be, has a mean but no test."""
    infinite, counted = np.isinf(scores).any(1), ~np.isnan(scores[0])
    finite = np.where(np.isinf(scores), 0.0, scores)
    rivals = np.stack([np.zeros_like(finite[0]), finite[reference]])[:, None]
    with widest(()):
        test = diebold_mariano(
            finite, rivals, horizon=horizon, alternative=alternative, omit_nan=True
        )
    errors, pvalues = np.asarray(test.standard_error), np.asarray(test.pvalue)[1]
    means = scores[:, counted].mean(1).tolist()
    rows = []
    for i, mean in enumerate(means):
        tested = i != reference and not infinite[[i, reference]].any()
        rows.append(
            {
                "mean": mean,
                "standard_error": math.nan if infinite[i] else errors[0, i],
                "difference": 0.0 if i == reference else mean - means[reference],
                "difference_error": errors[1, i] if tested else math.nan,
                "pvalue": pvalues[i] if tested else math.nan,
                "periods": int(counted.sum()),
            }
        )
    return rows
