"""Day-ahead CoVaR from a GARCH-copula model, refitted on a rolling window."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxscore import kernels
from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import Numbers, known, namespace, require
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import is_traced, narrowed, widest
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.series import series_type
from jaxscore.forecasts.joint import Joint
from jaxscore.integration.problem import Kind, Options
from jaxscore.risk import _garch
from jaxscore.risk._copula_ranges import Family, at_bound
from jaxscore.risk._copula_search import LevelSet, fit_copulas
from jaxscore.risk._covar import covar_and_var
from jaxscore.risk._garch_model import Model
from jaxscore.risk._garch_search import Fitted
from jaxscore.risk._level_curves import tabulate
from jaxscore.risk._windows import Progress, as_returns, checked_window, over_windows
from jaxscore.scores.inputs import as_level, checked_options
from jaxscore.scores.setting import pose
from jaxscore.weights._families import Uniform, Weight

METHODS = ("likelihood", "level_set")
BOX_DEVIATIONS = 25
CHUNK = 64
_FEWEST_EVENTS = 10  # expected in a window, for a level set to determine a copula


@pytree
class Covar:
    """The market's `covar` and the stock's `var`, as quantiles of their returns.

    `forecast` is the joint distribution of market and stock, and `copula` is its copula.
    `converged` says whether both GARCH fits and the copula's did.
    """

    covar: Float[Array, "..."]
    var: Float[Array, "..."]
    copula: Copula
    forecast: Joint
    converged: Bool[Array, "..."]

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        """Whether the copula's fit ended at an end of its range, such as ρ = 0.9999."""
        return at_bound(self.copula)


class Design(NamedTuple):
    """What is forecast, and how it is fitted."""

    window: int
    level: float
    distress: float
    method: str
    family: Family
    heavy: bool  # this and the last three are the margins' `Model`; stored results fix the order
    default_weight: bool
    asymmetric: bool = False
    skewed: bool = False
    empirical: bool = False

    @property
    def model(self) -> Model:
        return Model(*(getattr(self, name) for name in Model._fields))

    @property
    def caution(self) -> str:
        """What to say if a window holds too few joint events to fit a level set."""
        events = round(self.window * self.level * self.distress, 6)
        if events >= _FEWEST_EVENTS or self.family.is_fixed:
            return ""
        return (
            f"A window expects only {events:.2g} joint events, too few for a steady fit by level "
            "set. Lengthen the window, raise the levels, or use the fit by likelihood."
        )


@pytree
class RollingCovar(Covar):
    """Entry i is for day `window + i`, and `next` for the day after the last return.

    `weight` is the h of the level-set score.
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
    """Fit GARCH margins and a copula to each window, and forecast the next day's CoVaR.

    With n returns there are n − `window` entries. Entry i is for day `window + i`, and uses
    days i to `window + i − 1`. See Section 6.2 of the paper.

    Args:
        market: The returns whose CoVaR is wanted.
        stock: The returns, on the same days, whose distress is the condition.
        window: The days in each fit.
        level: The probability that the market falls below its CoVaR, given distress.
        distress: The probability that the stock falls below its VaR; by default `level`.
        method: Fit the copula by "level_set", the score of the CDF level set at
            `level` × `distress`, or by "likelihood".
        copula: Any copula of the family to fit; its parameters are not used. By default Gaussian.
        weight: The score's h. By default it is uniform on ±25 standard deviations of each series
            over the first window.
        volatility: As for `fit_garch`.
        errors: Likewise. With "empirical" the copula is fitted to the residuals' ranks.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 305))
    >>> result = js.risk.rolling_covar(market, market + noise, window=300)
    >>> print(result.covar.shape, result.next.covar < 0)
    (5,) True
    """
    returns = as_pair(market, stock)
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
        margins = [_garch.fitted_windows(r, design.window, design.model) for r in returns]
        result = between_margins(returns, (margins[0], margins[1]), design, weight)
    result = in_type(result, series_type(market=market, stock=stock))
    doubtful = method == "level_set" and design.caution and not is_traced(result)
    if doubtful and (count := np.sum(np.asarray(result.at_bound))):
        warnings.warn(f"{count:,} fit(s) ended at a bound. {design.caution}", stacklevel=2)
    return result


def as_pair(market: Numbers, stock: Numbers) -> tuple[Any, Any]:
    require_same_index(market=market, stock=stock)
    first, second = as_returns(market, "market"), as_returns(stock, "stock")
    if len(first) != len(second):
        raise ValueError(
            f"market has {len(first)} returns and stock {len(second)}; give the same days of both."
        )
    return first, second


def one_probability(value: Numbers, name: str) -> float:
    as_level(value, True, name)
    host = known(value, name)
    if host is None or host.ndim:
        raise TypeError(f"{name} must be one number, and not traced.")
    return float(host)


def checked_weight(weight: Weight) -> Weight:
    kernel = kernels.Heaviside()
    checked_options(kernel, weight, None)
    pose(Options(Kind.LEVEL_SET, (2,), reduced=True), kernel, weight, None, jnp.result_type(float))
    return weight


def default_weight(returns: tuple[Any, Any], window: int) -> Weight:
    reach = [BOX_DEVIATIONS * (series[:window] - series[0]).std() for series in returns]
    for name, value in zip(("market", "stock"), reach, strict=True):
        require(value > 0, f"{name} is constant over the first window: start later, or give weight")
    return Uniform([-value for value in reach], reach)


def between_margins(
    returns: tuple[Any, Any],
    margins: tuple[Fitted, Fitted],
    design: Design,
    weight: Weight,
    progress: Progress | None = None,
) -> RollingCovar:
    """The result, given each series' GARCH fits, in the type that it was computed in."""
    level, distress = np.array([design.level, design.distress], returns[0].dtype)
    level_set = None
    if design.method == "level_set" and not design.family.is_fixed:
        level_set = LevelSet(level * distress, weight, tabulate(design.family, level * distress))

    def forecast(segments: Any, fits: tuple[Fitted, Fitted], wanted: Array) -> Covar:
        x, converged = wanted, wanted
        if not design.family.is_fixed:
            parameters, pair = (fits[0].parameters, fits[1].parameters), [a.ranks for a in fits]
            ranks = namespace(*pair).stack(pair, 1) if design.empirical else None
            x, converged = fit_copulas(
                design.family, segments, parameters, ranks, wanted, level_set
            )
        return _forecast(design.family, x, converged, fits, level, distress)

    every = over_windows(forecast, returns, margins, design.window, CHUNK, progress)
    past = vars(_garch.entry(every, slice(-1)))
    return RollingCovar(**past, next=_garch.entry(every, -1), weight=weight, _design=design)


@jax.jit(static_argnums=0)
def _forecast(
    family: Family, x: Array, converged: Array, fits: Any, level: Array, distress: Array
) -> Covar:
    joint = Joint(family.at(x), [fit.forecast for fit in fits])
    converged &= fits[0].converged & fits[1].converged
    covar, var = covar_and_var(joint, level, distress)
    return Covar(covar, var, joint.copula, joint, converged)


def in_type(result: RollingCovar, dtype: Any) -> RollingCovar:
    """The weight stays as it was given."""
    return with_fields(narrowed(with_fields(result, weight=None), dtype), weight=result.weight)
