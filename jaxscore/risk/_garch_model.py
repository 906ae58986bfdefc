"""The choices of volatility and errors, and their parameters as a box of coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.pytree import unchecked
from jaxscore.families.skew_student import SkewStudentT, moments
from jaxscore.forecasts.normal import Normal
from jaxscore.forecasts.student import StudentT
from jaxscore.risk._newton import Bounds

VOLATILITIES = ("garch", "gjr")
ERRORS = ("t", "normal", "skew_t", "empirical")

# Through a long run of equal returns the likelihood rises without limit as the variance falls.
_LEAST_OMEGA = 1e-9  # in standard units
_MOST_LOG_SKEW = 2.5


class Parameters(NamedTuple):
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
        """The weight of each squared residual in the next day's variance."""
        if self.gamma is None:
            return self.alpha[None]
        return self.alpha[None] + jnp.where(e < 0, self.gamma[None], 0.0)


class Model(NamedTuple):
    heavy: bool = True  # t errors rather than normal
    asymmetric: bool = False  # GJR
    skewed: bool = False
    empirical: bool = False  # the residuals of a skewed fit stand for the errors

    @classmethod
    def named(cls, volatility: str, errors: str) -> "Model":
        if volatility not in VOLATILITIES:
            raise ValueError(f'volatility must be "garch" or "gjr", not {volatility!r}.')
        if errors not in ERRORS:
            raise ValueError(
                f'errors must be "t", "normal", "skew_t" or "empirical", not {errors!r}.'
            )
        skewed = errors in ("skew_t", "empirical")
        return cls(errors != "normal", volatility == "gjr", skewed, errors == "empirical")

    def __str__(self) -> str:
        errors = ("normal", "t", "skew-t", "empirical")[self.heavy + self.skewed + self.empirical]
        return f"{'GJR' if self.asymmetric else 'GARCH'} volatility, {errors} errors"

    def _chosen(self, *rows: float) -> tuple[float, ...]:
        used = (True,) * 4 + (self.asymmetric, self.heavy, self.skewed)
        return tuple(value for value, kept in zip(rows, used, strict=True) if kept)

    def bounds(self, double: bool) -> Bounds:
        return Bounds(
            self._chosen(-10, _LEAST_OMEGA, 0, 0, 0, 1e-3 if double else 1e-2, -_MOST_LOG_SKEW),
            self._chosen(10, 1e3, 1, 1, 1, 1 / 2.05, _MOST_LOG_SKEW),
            self._chosen(0.2, 1, 0.2, 0.2, 0.2, 0.15, 0.3),
        )

    def start(self, alpha: float, beta: float) -> tuple[float, ...]:
        """Coordinates with unit variance, and this mean weight of a squared residual."""
        falls = 0.75 * alpha if self.asymmetric else alpha
        rises = (alpha - falls) / (1 - falls)
        return self._chosen(0, 1 - alpha - beta, falls, beta / (1 - alpha), rises, 1 / 7, 0)

    def at(self, x: Float[Array, "... n"]) -> Parameters:
        """From μ, ω, α and a fraction for β; and, as needed, one for rises, 1 / df and log skew.

        GJR's persistence is (α + γ) / 2 for falls, α / 2 for rises, and β. Each takes a fraction of
        what those before it leave of 1, so the constraints form a box.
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
    """Those of each day's normal, t or skew t, given its standard deviation."""
    mean, unit = moments(p.df, p.skew)
    scale = deviation / unit[None]
    return p.mu[None] - mean[None] * scale, scale


def parametric_forecast(
    model: Model, p: Parameters, deviation: Array
) -> Normal | StudentT | SkewStudentT:
    """Unchecked, since a window without a fit holds NaN."""
    (loc,), (scale,) = location_and_scale(p, deviation[None])
    if model.skewed:
        return unchecked(SkewStudentT, df=p.df, skew=p.skew, loc=loc, scale=scale)
    if model.heavy:
        return unchecked(StudentT, df=p.df, loc=loc, scale=scale)
    return unchecked(Normal, loc=loc, scale=scale)
