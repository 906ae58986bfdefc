"""`js.risk.rolling_covar`: day-ahead CoVaR from a GARCH-copula model, refitted every day."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxscore import kernels
from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import Numbers, namespace, require
from jaxscore.core.labels import require_same_index
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.series import series_type
from jaxscore.engine.inputs import checked_options
from jaxscore.engine.level_sets.call import LevelSetCall
from jaxscore.forecasts.joint import Joint
from jaxscore.risk._copula_ranges import Family, at_bound
from jaxscore.risk._copula_search import LevelSet, fit_copulas
from jaxscore.risk._covar import covar_and_var, one_probability
from jaxscore.risk._devices import Series
from jaxscore.risk._garch import entry, fitted_windows
from jaxscore.risk._garch_model import Model
from jaxscore.risk._garch_search import Fitted
from jaxscore.risk._level_curves import tabulate
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows
from jaxscore.runtime.precision import is_traced, narrowed, widest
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
    heavy: bool  # This and the last three fields are the margins' `Model`. Pickles fix the order.
    default_weight: bool
    asymmetric: bool = False
    skewed: bool = False
    empirical: bool = False

    @property
    def model(self) -> Model:
        return Model(*(getattr(self, name) for name in Model._fields))

    @property
    def caution(self) -> str:
        """Return a warning if a window has too few joint events to fit a level set, or else ""."""
        events = round(self.window * self.level * self.distress, 6)
        if events >= _FEWEST_EVENTS or self.family.is_fixed:
            return ""
        return (
            f"A window expects only {events:.2g} joint events, too few for a steady fit by level "
            "set. Lengthen the window, raise the levels, or use the fit by likelihood."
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
) -> RollingCovar:
    """Forecast the market's conditional value at risk (CoVaR) one day ahead, on a rolling window.

    Each window is fitted with a GARCH model per series, and then with a copula. The stock's value
    at risk (VaR) and the market's CoVaR for the next day satisfy

        P(stock ≤ VaR) = distress,
        P(market ≤ CoVaR | stock ≤ VaR) = level.

    Entry i is fitted to days i to `window + i − 1`, and is the forecast for day `window + i`. See
    Section 6.2 of the paper.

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
        copula: Any copula of the family to fit. Its parameters are ignored. The default family is
            the Gaussian.
        weight: The weight function h of the level-set score. The default is uniform on ±25 standard
            deviations of each series, measured over the first window.
        volatility: Either "garch" or "gjr", as in `fit_garch`.
        errors: One of "t", "skew_t", "normal" and "empirical", as in `fit_garch`. With "empirical",
            the copula is fitted to the ranks of the residuals.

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
    )
    weight = default_weight(returns, design.window) if weight is None else checked_weight(weight)
    with widest((returns, weight)) as dtype:
        returns = returns[0].astype(dtype), returns[1].astype(dtype)
        margins = [fitted_windows(r, design.window, design.model) for r in returns]
        result = rolling_covar_given_margins(returns, (margins[0], margins[1]), design, weight)
    result = _narrowed(result, series_type(market=market, stock=stock))
    doubtful = method == "level_set" and design.caution and not is_traced(result)
    if doubtful and (count := np.sum(np.asarray(result.at_bound))):
        warnings.warn(f"{count:,} fit(s) ended at a bound. {design.caution}", stacklevel=2)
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
    family, level_set = design.family, None
    if design.method == "level_set" and not family.is_fixed:
        level_set = LevelSet(level * distress, weight, tabulate(family, level * distress))

    def forecast(segments: _Returns, fits: _Fits, wanted: Array) -> Covar:
        x, converged = wanted, wanted  # a family without parameters ignores x
        if not family.is_fixed:
            parameters, pair = (fits[0].parameters, fits[1].parameters), [a.ranks for a in fits]
            ranks = namespace(*pair).stack(pair, 1) if design.empirical else None
            x, converged = fit_copulas(family, segments, parameters, ranks, wanted, level_set)
        return _forecast(family, x, converged, fits, level, distress)

    every = over_windows(forecast, returns, margins, design.window, CHUNK, progress)
    past = vars(entry(every, slice(-1)))
    return RollingCovar(**past, next=entry(every, -1), weight=weight, _design=design)


@jax.jit(static_argnums=0)
def _forecast(
    family: Family, x: Array, converged: Array, fits: _Fits, level: Array, distress: Array
) -> Covar:
    joint = Joint(family.at(x), [fit.forecast for fit in fits])
    converged &= fits[0].converged & fits[1].converged
    covar, var = covar_and_var(joint, level, distress)
    return Covar(covar, var, joint.copula, joint, converged)


def _narrowed(result: RollingCovar, dtype: DTypeLike) -> RollingCovar:
    """Return the result in the caller's precision, leaving its weight as it was given."""
    return with_fields(narrowed(with_fields(result, weight=None), dtype), weight=result.weight)
