"""The forecasts and returns that `js.risk.backtest` and `plot.covar` take, and their checks."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

from jaxscore.core.arrays import EitherArray, Numbers
from jaxscore.core.labels import Label, agreed, labels_of
from jaxscore.core.series import as_series
from jaxscore.core.warn import warn
from jaxscore.forecasts.base import Forecast
from jaxscore.risk._covar import checked_joint, limits_and_chance, one_probability
from jaxscore.risk._rolling_covar import RollingCovar
from jaxscore.risk._sample_size import warn_if_noisy
from jaxscore.runtime.precision import is_traced

T = TypeVar("T")


class NamedSeries(Protocol):
    """A dict or DataFrame that holds the series "var" and "covar"."""

    def __getitem__(self, name: str, /) -> Numbers: ...


Given: TypeAlias = RollingCovar | Forecast | NamedSeries
"""One model's forecasts, as the user gives them."""


class Limits(NamedTuple):
    """One model's daily CoVaR, and the VaRs of k institutions."""

    covar: np.ndarray  # (days,)
    var: np.ndarray  # (days, k)
    chance: np.ndarray | None = None  # (days,), the probability of distress, if the model gives it

    def events(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the days of distress, and the days on which the market is below its CoVaR."""
        # A pair is tested against the nominal levels, which a return must pass to count. Several
        # institutions are tested against the forecast's probability of being at or below the VaRs.
        below = np.less if y.shape[1] == 2 else np.less_equal
        return below(y[:, 1:], self.var).all(1), y[:, 0] < self.covar


Result: TypeAlias = RollingCovar | Forecast | Limits
Results: TypeAlias = Mapping[Any, Result]


class Inputs(NamedTuple):
    """The checked inputs."""

    results: Results
    y: np.ndarray  # the market's and the k institutions' returns on the days that all forecast
    level: float
    distress: float


def is_one_table(value: object) -> bool:
    """Return whether the value holds one model's plain series, and not several models by name."""
    if isinstance(value, Mapping):
        nested = any(_is_a_model(one) for one in value.values())
        return not nested and not {"var", "covar"}.isdisjoint(value)
    return hasattr(value, "columns")


def _is_a_model(value: object) -> bool:
    is_a_frame = "covar" in getattr(value, "columns", ())
    return is_a_frame or isinstance(value, RollingCovar | Forecast | Mapping)


def checked_inputs(
    given: Mapping[Any, Given],
    market: Numbers,
    stock: Numbers,
    level: float | None,
    distress: float | None,
) -> Inputs:
    """Return the inputs in one form, or raise an error that names what does not match."""
    if not given:
        raise ValueError("results is empty. Give at least one forecast or result of rolling_covar.")
    results = {name: _result(name, value) for name, value in given.items()}
    returns = as_series(market, "market"), as_series(stock, "stock")
    if is_traced((list(results.values()), returns)):
        raise TypeError("A backtest needs concrete values, so call it outside jit, vmap and grad.")
    level, distress = _levels(results, level, distress)
    y = _observed(results, *returns)
    labels = [*_labels(market, "market"), *_labels(stock, "stock")]
    for name, result in results.items():
        if isinstance(result, Limits):
            table: Any = given[name]
            labels += [
                a for key in ("var", "covar") for a in _labels(table[key], f"{name}'s {key}")
            ]
            _warn_of_losses(name, result, y, max(level, distress))
    for days in {len(y), len(returns[0])}:
        agreed(_last_days(label, days) for label in labels)
    return Inputs(results, y, level, distress)


def _result(name: Hashable, value: Any) -> Result:
    if isinstance(value, RollingCovar):
        return value
    if isinstance(value, Forecast):
        if len(checked_joint(value).batch_shape) != 1:
            raise ValueError(
                f"A forecast must have a batch of shape (T,), not {value.batch_shape}."
            )
        return value
    if not (isinstance(value, Mapping) or hasattr(value, "columns")):
        raise TypeError(
            "Each result must be a forecast, a result of js.risk.rolling_covar, or a dict or "
            f'DataFrame of the series "var" and "covar", but {name!r} is a {type(value).__name__}.'
        )
    keys = list(getattr(value, "columns", value))
    if not {"var", "covar"} <= {key[0] if isinstance(key, tuple) else key for key in keys}:
        raise ValueError(f'{name!r} must have the series "var" and "covar", but has {keys}.')
    var, covar = (as_series(value[key], f"{name}'s {key}") for key in ("var", "covar"))
    if covar.ndim != 1 or var.ndim > 2 or var.shape[:1] != covar.shape:
        raise ValueError(
            f"The covar of {name!r} must have shape (T,), and its var (T,) or (T, institutions), "
            f"but they have shapes {covar.shape} and {var.shape}."
        )
    return Limits(covar, var if var.ndim == 2 else var[:, None])


def rolling_results(results: Results) -> dict[Hashable, RollingCovar]:
    """Return the results that come from `rolling_covar`."""
    return {name: one for name, one in results.items() if isinstance(one, RollingCovar)}


def _levels(results: Results, level: float | None, distress: float | None) -> tuple[float, float]:
    """Return the CoVaR's level and the VaR's, which every result must share."""
    designs = [one._design for one in rolling_results(results).values()]
    if level is None and not designs:
        raise ValueError("Give the CoVaR's level, such as level=0.1, since forecasts have none.")
    level = one_probability(designs[0].level if level is None else level, "level")
    if distress is None:
        distress = designs[0].distress if designs else level
    distress = one_probability(distress, "distress")
    if any((design.level, design.distress) != (level, distress) for design in designs):
        raise ValueError("The results and the arguments must have the same level and distress.")
    return level, distress


def extent(result: Result) -> tuple[int, int]:
    """Return the numbers of days and of institutions that the result forecasts."""
    if isinstance(result, Forecast):
        return result.batch_shape[0], result.event_shape[0] - 1
    return len(result.covar), result.var.shape[1] if isinstance(result, Limits) else 1


def _observed(results: Results, market: np.ndarray, stock: np.ndarray) -> np.ndarray:
    """Return the returns on the last days, which every result forecasts, with the market first."""
    spans, counts = map(set, zip(*map(extent, results.values()), strict=True))
    rolling = rolling_results(results).values()
    lengths = {len(result.covar) + result._design.window for result in rolling}
    if len(lengths) > 1:
        raise ValueError(f"The results come from series of different lengths: {sorted(lengths)}.")
    if len(spans - lengths - {len(result.covar) for result in rolling}) > (0 if rolling else 1):
        raise ValueError(f"The forecasts must be of the same days, but cover {sorted(spans)}.")
    whole, days = max(lengths | spans), min(spans)
    if stock.ndim > 2 or stock.shape[:1] != market.shape or market.shape not in ((whole,), (days,)):
        fitted = f"the {whole} returns that were fitted, or " if rolling else ""
        raise ValueError(
            f"market and stock must both hold {fitted}the {days} that are forecast, but have "
            f"shapes {market.shape} and {stock.shape}."
        )
    y = np.column_stack([market, stock])
    if counts != {y.shape[1] - 1}:
        raise ValueError(
            f"stock must have one column per institution. It has {y.shape[1] - 1}, but the "
            f"forecasts are for {' or '.join(map(str, sorted(counts)))} besides the market."
        )
    return y[len(y) - days :]


def _labels(series: Numbers, name: str) -> list[Label]:
    return list(labels_of(series, name, ("variables",) * (np.ndim(series) - 1)))


def _last_days(label: Label, days: int) -> Label:
    """Cut the labels of days to the last `days`, so that series of two lengths can be compared."""
    if label.role != 0 or label.index is None or label.length <= days:
        return label
    return Label(0, label.owner, days, label.index[-days:], label.dimension, label.coordinate)


def _warn_of_losses(name: Hashable, limits: Limits, y: np.ndarray, level: float) -> None:
    """Warn if a low quantile seems to be given as the size of a loss, as many systems report it."""
    values = np.column_stack([limits.covar, limits.var])[len(limits.covar) - len(y) :]
    flipped = (y < values).mean(0) > 0.5 if len(y) else np.False_
    if level < 0.5 and (flipped & ~(values <= 0).any(0) & (y < 0).any(0)).any():
        warn(
            f"The var or covar of {name!r} is always positive, and most returns are below it. Give "
            "quantiles of the return, which are negative for a loss."
        )


def in_precision(tree: T, dtype: np.dtype) -> T:
    """Return a forecast with its arrays in this dtype."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def limits_of(result: Result, y: np.ndarray, level: float, distress: float) -> Limits:
    """Return the result's limits on the days of `y`, which sets the precision."""

    def last(values: EitherArray) -> np.ndarray:
        return np.asarray(values, y.dtype)[len(values) - len(y) :]

    if not isinstance(result, Forecast):
        return Limits(last(result.covar), last(result.var).reshape(y[:, 1:].shape))
    levels = np.array([level, distress], y.dtype)
    forecast = in_precision(result, y.dtype)
    covar, var, chance, sample = jax.jit(limits_and_chance)(forecast, *levels)
    warn_if_noisy(sample)
    return Limits(last(covar), last(var).reshape(y[:, 1:].shape), last(chance))
