"""`js.risk.rolling_covar`: day-ahead CoVaR from a GARCH-copula model, refitted every day."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxscore import kernels
from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import Numbers, cast, flag, namespace, require
from jaxscore.core.cases import select_cases
from jaxscore.core.labels import require_same_index
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.series import series_type
from jaxscore.core.warn import warn
from jaxscore.engine.inputs import checked_options
from jaxscore.engine.level_sets.call import LevelSetCall
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.risk._copula_ranges import Family, at_bound
from jaxscore.risk._copula_search import LevelSet, Pair, fit_copulas
from jaxscore.risk._covar import limits_and_chance, one_probability
from jaxscore.risk._devices import Series
from jaxscore.risk._garch import entry, fitted_windows
from jaxscore.risk._garch_model import Model
from jaxscore.risk._garch_search import Fitted
from jaxscore.risk._level_curves import tabulate
from jaxscore.risk._own_margins import (
    Days,
    Margins,
    checked_margins,
    fit_copulas_between,
    prepare_days,
)
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows
from jaxscore.runtime.precision import is_traced, narrowed, widened, widest
from jaxscore.smoothing import STEP
from jaxscore.weights._families import Uniform, Weight

_Returns = tuple[Series, Series]
_Fits = tuple[Fitted, Fitted]

METHODS = ("likelihood", "level_set")
BOX_DEVIATIONS = 25  # the half-width of the default weight's box, in standard deviations
CHUNK = 64  # windows
_FEWEST_EVENTS = 10  # the joint events that a window needs for a level set to determine a copula


@pytree
class Covar:
    """A forecast of the market's CoVaR.

    Attributes:
        covar: The market's conditional value at risk, as a quantile of its return.
        var: The stock's value at risk, as a quantile of its return.
        copula: The fitted copula.
        forecast: The joint distribution of the market's and the stock's returns.
        converged: Whether both GARCH fits and the copula's fit converged.
    """

    covar: Float[Array, "..."]
    var: Float[Array, "..."]
    copula: Copula
    forecast: Joint
    converged: Bool[Array, "..."]

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        """Return whether the fitted copula is at an end of its range, such as ρ = 0.9999."""
        return at_bound(self.copula)


class Design(NamedTuple):
    """The settings of a rolling fit, which say what is forecast and how the model is fitted."""

    window: int
    level: float
    distress: float
    method: str
    family: Family
    heavy: bool  # This and four later fields are the margins' `Model`. Pickles fix the order.
    default_weight: bool
    asymmetric: bool = False
    skewed: bool = False
    empirical: bool = False
    pareto: bool = False
    standardize: bool = False

    @property
    def model(self) -> Model:
        return Model(*(getattr(self, name) for name in Model._fields))

    @property
    def _events(self) -> float:
        """Return how many joint events a window expects."""
        return float(f"{self.window * self.level * self.distress:.9g}")

    @property
    def overreach(self) -> str:
        """Return a warning if the CoVaR lies beyond what a window has seen, or else ""."""
        if self._events >= 1:
            return ""
        consequence = "is extrapolated from the model's tails, and may be breached far too often"
        if self.empirical and not self.pareto:
            consequence = (
                "cannot fall below the window's worst residual, and will be breached too often. "
                "Pareto errors go further"
            )
        return (
            f"The level lies beyond what a window of {self.window:,} days can support, since it "
            f"expects only {self._events:.2g} joint events. The CoVaR {consequence}. Lengthen the "
            "window, or raise the levels."
        )

    @property
    def caution(self) -> str:
        """Return a warning if a window has too few joint events to fit a level set, or else ""."""
        if self._events >= _FEWEST_EVENTS or self.family.is_fixed:
            return ""
        return (
            f"A window expects only {self._events:.2g} joint events, too few for a steady fit by "
            "level set. Lengthen the window, raise the levels, or use the fit by likelihood."
        )


@pytree
class RollingCovar(Covar):
    """The result of `rolling_covar`.

    Entry i of each field of `Covar` is for day `window + i`. `next` is the forecast for the day
    after the last return, and `weight` is the weight function h of the level-set score.
    """

    next: Covar
    weight: Weight
    _design: Design = static(shown=False)


def rolling_covar(
    market: Numbers,
    stock: Numbers,
    *,
    window: int,
    level: float = 0.1,
    distress: float | None = None,
    method: str = "level_set",
    copula: Copula | None = None,
    weight: Weight | None = None,
    volatility: str = "garch",
    errors: str = "t",
    margins: Sequence[Forecast] | None = None,
    standardize: bool = False,
) -> RollingCovar:
    """Forecast the market's conditional value at risk (CoVaR) one day ahead, on a rolling window.

    Each window is fitted with a GARCH model per series, and then with a copula. The stock's value
    at risk (VaR) and the market's CoVaR for the next day satisfy

        P(stock ≤ VaR) = distress,
        P(market ≤ CoVaR | stock ≤ VaR) = level.

    Entry i is fitted to days i to `window + i − 1`, and is the forecast for day `window + i`. See
    Section 6.2 of the paper. There is a warning if `window` × `level` × `distress` is below 1,
    since the CoVaR then lies beyond the data.

    Concrete returns are fitted in float64, and the result has their precision.
    Under `jit`, or on a TPU, they are fitted in their own precision.

    Args:
        market: The n returns whose CoVaR is wanted.
        stock: The returns, on the same days, whose distress is the condition.
        window: The number of days in each fit, at least 20.
        level: The probability that the market falls below its CoVaR, given distress.
        distress: The probability that the stock falls below its VaR. The default is `level`.
        method: How to fit the copula. "level_set" minimises the score of the CDF level set at
            `level` × `distress`, and "likelihood" maximises the likelihood.
        copula: Any copula of the family to fit. The default family is the Gaussian. A built-in
            copula's parameters are ignored. For your own subclass of `Copula`, each parameter must
            be one number, and the search starts from it.
        weight: The weight function h of the level-set score. The default is uniform on ±25 standard
            deviations of each series, measured over the first window.
        volatility: Either "garch" or "gjr", as in `fit_garch`.
        errors: One of "t", "skew_t", "normal", "empirical" and "pareto", as in `fit_garch`. With
            the last two, the copula is fitted to the ranks of the residuals.
        margins: Your own univariate forecasts of the market and of the stock, which replace the
            GARCH fits. Each has batch shape `(n + 1,)`: entry t is for day t, and the last entry is
            for the day after the last return.
        standardize: Whether the level-set score measures area in units of each day's volatility, so
            that every day counts equally. By default it is in units of the returns, as in the
            paper, so volatile days count most. The fit by likelihood is the same either way.

    Returns:
        A `RollingCovar`. Its `covar`, `var`, `converged` and `at_bound` have shape `(n − window,)`,
        which is also the batch shape of its `copula` and joint `forecast`. `next` has the same
        fields for the day after the last return, and `weight` is h.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 305))
    >>> result = js.risk.rolling_covar(market, market + noise, window=300)
    >>> print(result.covar.shape, result.next.covar < 0)
    (5,) True
    """
    returns = _as_pair(market, stock)
    if method not in METHODS:
        raise ValueError(f'method must be "level_set" or "likelihood", not {method!r}.')
    design = Design(
        checked_window(window, len(returns[0])),
        one_probability(level, "level"),
        one_probability(level if distress is None else distress, "distress"),
        method,
        Family.of(copula),
        default_weight=weight is None,
        **Model.named(volatility, errors)._asdict(),
        standardize=flag(standardize, "standardize"),
    )
    weight = default_weight(returns, design.window) if weight is None else checked_weight(weight)
    result_type = series_type(market=market, stock=stock)
    options: Any = (design,)  # mypy does not see that a `Design` is hashable
    if margins is not None:
        if design.model != Model():
            raise ValueError("margins replace the GARCH fits, so leave out volatility and errors.")
        inputs = returns, checked_margins(margins, len(returns[0])), weight
        result = widened(_with_users_margins, inputs, options, result_type)
    else:
        with widest((returns, weight)) as dtype:
            returns = returns[0].astype(dtype), returns[1].astype(dtype)
            first, second = (fitted_windows(r, design.window, design.model) for r in returns)
            if not design.family.own:
                result = rolling_covar_given_margins(returns, (first, second), design, weight)
        if design.family.own:
            fitted = returns, (first, second), weight
            result = widened(_with_users_copula, fitted, options, result_type)
    result = with_fields(narrowed(with_fields(result, weight=None), result_type), weight=weight)
    if design.overreach:
        warn(design.overreach)
    doubtful = method == "level_set" and design.caution and not is_traced(result)
    if doubtful and (count := np.sum(np.asarray(result.at_bound))):
        warn(f"{count:,} fit(s) ended at a bound. {design.caution}")
    return result


def _as_pair(market: Numbers, stock: Numbers) -> _Returns:
    require_same_index(market=market, stock=stock)
    first, second = as_returns(market, "market"), as_returns(stock, "stock")
    if len(first) != len(second):
        raise ValueError(
            f"market has {len(first)} returns and stock {len(second)}. Give the same days of both."
        )
    return first, second


def checked_weight(weight: Weight) -> Weight:
    """Return the weight, or raise an error if the bivariate CDF level-set score cannot use it."""
    checked_options(kernels.Heaviside(), weight, None)
    call = LevelSetCall(STEP, None, reduced=True, is_divergence=False, one_level=True)
    call.pose((2,), weight, jnp.result_type(float))
    return weight


def default_weight(returns: _Returns, window: int) -> Weight:
    """Return a uniform weight on a wide box, which is sized from the first window alone."""
    reach = [BOX_DEVIATIONS * (series[:window] - series[0]).std() for series in returns]
    for name, value in zip(("market", "stock"), reach, strict=True):
        require(value > 0, f"{name} is constant over the first window: start later, or give weight")
    return Uniform([-value for value in reach], reach)


def rolling_covar_given_margins(
    returns: _Returns,
    margins: _Fits,
    design: Design,
    weight: Weight,
    progress: Progress | None = None,
) -> RollingCovar:
    """Fit the copulas and forecast the CoVaR, given each series' GARCH fits.

    The result is left in the precision in which it was computed.
    """
    level, distress = np.array([design.level, design.distress], returns[0].dtype)
    family, level_set = design.family, _level_set(design, weight, returns[0].dtype)
    # A jitted function would keep its trace of a user's copula, which `widened` has to discard.
    fit, forecast = (fit_copulas, _forecast) if family.own else _JITTED

    def of_chunk(segments: _Returns, fits: _Fits, wanted: Array) -> Covar:
        x, converged = wanted, wanted  # a family without parameters ignores x
        if not family.is_fixed:
            parameters, pair = (fits[0].parameters, fits[1].parameters), [a.ranks for a in fits]
            ranks = namespace(*pair).stack(pair, 1) if design.empirical else None
            x, converged = fit(family, segments, parameters, ranks, wanted, level_set)
        converged &= fits[0].converged & fits[1].converged
        return forecast(family, x, converged, (fits[0].forecast, fits[1].forecast), level, distress)

    every = over_windows(of_chunk, returns, margins, design.window, CHUNK, progress)
    past = vars(entry(every, slice(-1)))
    return RollingCovar(**past, next=entry(every, -1), weight=weight, _design=design)


def _with_users_copula(
    returns: _Returns, fits: _Fits, weight: Weight, design: Design, dtype: DTypeLike
) -> RollingCovar:
    """Return `rolling_covar_given_margins` in the form that `widened` calls."""
    returns, fits = jax.tree.map(
        lambda a: cast(a, dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, (returns, fits)
    )
    return rolling_covar_given_margins(returns, fits, design, cast(weight, dtype))


def _with_users_margins(
    returns: Pair, margins: Margins, weight: Weight, design: Design, dtype: DTypeLike
) -> RollingCovar:
    """Fit the copulas and forecast the CoVaR, between the user's margins."""
    returns, margins, weight = cast((returns, margins, weight), dtype)
    family, window, level_set = design.family, design.window, _level_set(design, weight, dtype)
    x = converged = jnp.ones(len(returns[0]) - window + 1, bool)

    def fit(days: Days, _: None, wanted: Array) -> Pair:
        return fit_copulas_between(family, days, wanted, level_set)

    if not family.is_fixed:
        days = prepare_days(margins, returns, window, level_set)
        x, converged = over_windows(fit, days, None, window, CHUNK)

    def chosen(days: int | slice) -> Margins:
        return select_cases(margins[0], days), select_cases(margins[1], days)

    levels = np.array([design.level, design.distress], dtype)
    every = _forecast(family, x, converged, chosen(slice(window, None)), *levels)
    converged &= jnp.isfinite(every.covar + every.var)

    def part(index: int | slice, days: int | slice) -> Covar:
        joint = Joint(entry(every.copula, index), chosen(days))
        return Covar(every.covar[index], every.var[index], joint.copula, joint, converged[index])

    past = vars(part(slice(-1), slice(window, -1)))
    return RollingCovar(**past, next=part(-1, -1), weight=weight, _design=design)


def _level_set(design: Design, weight: Weight, dtype: DTypeLike) -> LevelSet | None:
    """Return the settings of the fit by level set, or None if there is no such fit to make."""
    if design.method != "level_set" or design.family.is_fixed:
        return None
    level = jnp.asarray(np.array([design.level, design.distress], dtype).prod())
    curves = None if design.family.own else tabulate(design.family, level)
    return LevelSet(level, weight, curves, design.standardize)


def _forecast(
    family: Family, x: Array, converged: Array, margins: Margins, level: Array, distress: Array
) -> Covar:
    joint = Joint(family.at(x), margins)
    covar, var, _, _ = limits_and_chance(joint, level, distress)
    return Covar(covar, var, joint.copula, joint, converged)


_JITTED = jax.jit(fit_copulas, static_argnums=0), jax.jit(_forecast, static_argnums=0)
