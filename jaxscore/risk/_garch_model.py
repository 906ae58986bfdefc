"""The GARCH models on offer, and the box of coordinates in which their parameters are searched."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.pytree import unchecked
from jaxscore.families.skew_student import SkewStudentT, moments
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.forecasts.normal import Normal
from jaxscore.forecasts.student import StudentT
from jaxscore.risk._newton import Bounds
from jaxscore.risk._pareto_tails import ParetoTails

Margin = Normal | StudentT | SkewStudentT | Ensemble | ParetoTails

VOLATILITIES = ("garch", "gjr")
ERRORS = ("t", "normal", "skew_t", "empirical", "pareto")

# Omega needs a floor, because a long run of equal returns lets the likelihood rise without limit
# as the variance falls.
_LEAST_OMEGA = 1e-9  # as a fraction of the window's variance
_MOST_LOG_SKEW = 2.5


class Parameters(NamedTuple):
    """The parameters of a GARCH model, as described in `fit_garch`, with one entry per series."""

    mu: Array
    omega: Array
    alpha: Array
    beta: Array
    df: Array  # infinite for normal errors
    gamma: Array | None
    skew: Array | None

    @property
    def persistence(self) -> Array:
        return self.alpha + self.beta + (0.0 if self.gamma is None else self.gamma / 2)

    def impact(self, e: Float[Array, "days series"]) -> Array:
        """Return the weight of each squared residual in the next day's variance."""
        if self.gamma is None:
            return self.alpha[None]
        return self.alpha[None] + jnp.where(e < 0, self.gamma[None], 0.0)


class Model(NamedTuple):
    """A choice of volatility equation and error distribution."""

    heavy: bool = True  # t errors rather than normal
    asymmetric: bool = False  # GJR
    skewed: bool = False
    empirical: bool = False  # the errors are the standardised residuals of a skew-t fit
    pareto: bool = False  # the empirical errors are smoothed, and are given Pareto tails

    @classmethod
    def named(cls, volatility: str, errors: str) -> "Model":
        """Return the model for the `volatility` and `errors` arguments of `fit_garch`."""
        if volatility not in VOLATILITIES:
            raise ValueError(f'volatility must be "garch" or "gjr", not {volatility!r}.')
        if errors not in ERRORS:
            raise ValueError(
                f'errors must be "t", "normal", "skew_t", "empirical" or "pareto", not {errors!r}.'
            )
        empirical = errors in ("empirical", "pareto")
        skewed = empirical or errors == "skew_t"
        return cls(errors != "normal", volatility == "gjr", skewed, empirical, errors == "pareto")

    def __str__(self) -> str:
        names = "normal", "t", "skew-t", "empirical", "Pareto-tailed"
        errors = names[self.heavy + self.skewed + self.empirical + self.pareto]
        return f"{'GJR' if self.asymmetric else 'GARCH'} volatility, {errors} errors"

    def _used(self, *rows: float) -> tuple[float, ...]:
        """Return the values for this model's coordinates, given a value for all seven possible."""
        used = (True,) * 4 + (self.asymmetric, self.heavy, self.skewed)
        return tuple(value for value, kept in zip(rows, used, strict=True) if kept)

    def bounds(self, double: bool) -> Bounds:
        return Bounds(
            self._used(-10, _LEAST_OMEGA, 0, 0, 0, 1e-3 if double else 1e-2, -_MOST_LOG_SKEW),
            self._used(10, 1e3, 1, 1, 1, 1 / 2.05, _MOST_LOG_SKEW),
            self._used(0.2, 1, 0.2, 0.2, 0.2, 0.15, 0.3),
        )

    def start(self, alpha: float, beta: float) -> tuple[float, ...]:
        """Return starting coordinates with unit variance, in which α + γ / 2 equals `alpha`."""
        falls = 0.75 * alpha if self.asymmetric else alpha
        rises = (alpha - falls) / (1 - falls)
        return self._used(0, 1 - alpha - beta, falls, beta / (1 - alpha), rises, 1 / 7, 0)

    def at(self, x: Float[Array, "... n"]) -> Parameters:
        """Return the parameters at the coordinates `x`.

        The coordinates are μ, ω, α and a fraction for β. Depending on the model, they continue with
        a fraction for rises, 1 / df and log skew.

        GJR's persistence is the sum of (α + γ) / 2 for falls, α / 2 for rises, and β. Its third
        coordinate is the first of these terms. Each later term is a fraction of what the earlier
        terms leave of 1, so the constraints form a box.
        """
        mu, omega, alpha, fraction, *rest = jnp.unstack(x, axis=-1)
        left, gamma = 1 - alpha, None
        if self.asymmetric:
            rises = rest.pop(0) * left
            alpha, gamma, left = 2 * rises, 2 * (alpha - rises), left - rises
        df = 1 / rest[0] if self.heavy else jnp.full_like(mu, jnp.inf)
        skew = jnp.exp(rest[1]) if self.skewed else None
        return Parameters(mu, omega, alpha, fraction * left, df, gamma, skew)


def location_and_scale(
    p: Parameters, deviation: Float[Array, "days series"]
) -> tuple[Array, Array]:
    """Return the location and scale of each day's distribution, given its standard deviation."""
    mean, unit = moments(p.df, p.skew)
    scale = deviation / unit[None]
    return p.mu[None] - mean[None] * scale, scale


def parametric_forecast(model: Model, p: Parameters, deviation: Array) -> Margin:
    """Return the next day's distribution. It is not validated, since a failed window holds NaN."""
    (loc,), (scale,) = location_and_scale(p, deviation[None])
    if model.skewed:
        return unchecked(SkewStudentT, df=p.df, skew=p.skew, loc=loc, scale=scale)
    if model.heavy:
        return unchecked(StudentT, df=p.df, loc=loc, scale=scale)
    return unchecked(Normal, loc=loc, scale=scale)
