"""The distribution of variable 0, given that all the other variables are in distress."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._gaussian import NormalDependence
from jaxscore.copulas._law import CopulaLaw
from jaxscore.copulas._student import StudentDependence
from jaxscore.core.arrays import epsilon, open_interval, safe_divide
from jaxscore.core.derivatives import forbid_derivative, forbid_derivative_of
from jaxscore.core.pytree import unchecked, with_fields
from jaxscore.engine.quadrature.areas import Panels, panels_below, scores_up_to
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.generic import GenericLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import STEPS_OF_COUNTS, Law
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.risk._links import Link, Sampled, Unlinked, link_of
from jaxscore.risk._margins import first_margin, given_the_rest, map_institutions
from jaxscore.special import normal
from jaxscore.special.roots import find_root, implicit_root, least_reaching

_PANELS = 7  # of equal width in the margin's normal score
# Further panel edges lie where the CDF reaches these fractions of its value at the upper limit.
_FRACTIONS = (1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.85)
# Below the panels, G / F is averaged at these distances in log F, by the trapezoid rule in their
# logarithm. The first weight stands for all the smaller distances too.
_DEPTHS = np.exp(np.arange(-3, 9, 0.75))
_LOG_WEIGHTS = np.log(np.append(_DEPTHS[0] / -np.expm1(-0.75), _DEPTHS[1:]))
_STEP_OF_MEMBERS = (
    "The set of an ensemble's members that are in distress is a step function of the members, so "
    "the risk measures have no useful derivative in them. Use a smooth forecast, such as a "
    "js.Joint, or wrap the members in jax.lax.stop_gradient."
)


class Distress(NamedTuple):
    """The conditional distribution for one case.

    Its CDF is G(x) = L(F(x)), where F is the CDF of `margin` and L is that of `link`.
    """

    link: Link
    margin: Law
    # The sums of the squared shares of an ensemble's members, and of sampled points. Each is one
    # over an effective sample size, or zero if the distribution has no such part.
    noise: Float[Array, " 2"]

    @property
    def chance(self) -> Array:
        """The probability of distress."""
        return self.link.chance

    def cdf(self, z: Array) -> Array:
        return self.link.cdf(LogTails(*self.margin.log_tails(z)))

    def quantile(self, level: Array) -> Array:
        """Return the `level` quantile, which is the CoVaR, with implicit derivatives."""
        return self.margin.quantile(self.link.quantile(level[None]))[0]

    def partial_moments(self, x: Array) -> tuple[Array, Array]:
        """Return the lower and upper partial moments, E (x − X)₊ and E (X − x)₊."""
        margin = self.margin.for_smoothing(0)
        if isinstance(margin, DiscreteLaw):
            points, reached = margin.steps()
            cdf, lower = self.link.cdf(LogTails.of(reached[:-1])), points < x
            below, above = (jnp.diff(jnp.where(side, points, x)) for side in (lower, ~lower))
            # In a mixture, x may lie beyond all of one component's members.
            beyond = jnp.where(lower[-1], x - points[-1], 0.0)
            before = jnp.where(lower[0], 0.0, points[0] - x)
            return (cdf * below).sum() + beyond, ((1 - cdf) * above).sum() + before
        mirrored = self._replace(link=self.link.mirrored(), margin=margin.mirrored())
        return self._replace(margin=margin)._area_below(x), mirrored._area_below(-x)

    def _area_below(self, x: Array) -> Array:
        """Return the integral of G up to x, by quadrature on panels that follow the rise of G."""
        fixed, end = lax.stop_gradient((self, x))
        even = scores_up_to(fixed.margin, end, _PANELS)
        wanted = fixed.cdf(end[None]) * np.array(_FRACTIONS, x.dtype)

        def excess(score: Array) -> Array:
            ratio = fixed.link.cdf(LogTails(*normal.log_tails(score))) / wanted
            return jnp.log(jnp.where(ratio > 1e-30, ratio, 1e-30))

        ends = jnp.full_like(wanted, even[0]), jnp.full_like(wanted, even[-1])
        rising = find_root(excess, *ends, xtol=1e-6, ftol=0.1)
        panels = panels_below(self.margin, x, jnp.concatenate([even[:-1], rising]))
        millionth, top = normal.log_tails(jnp.stack([rising[1], even[-1]]))[0]
        return self._area(panels, jnp.minimum(fixed.link.deepest(millionth), top - 5))

    def _area(self, panels: Panels, deepest: Array) -> Array:
        """Return the integral of G over the panels and below them.

        With a tail shape near 1, most of the area lies below the panels. There the margin's CDF F
        follows a power law, but G need not. So that part is the area under F, times a mean of
        G / F, which the link supplies down to log F = `deepest` and which is constant from there.
        """
        own = LogTails(*self.margin.log_tails(panels.z))
        area, rate = panels.beyond(jnp.exp(own.lower))
        depths, log_weights = (jnp.asarray(a, rate.dtype) for a in (_DEPTHS, _LOG_WEIGHTS))
        far = own.lower[0, 0] - (rate + 1) * panels.t[0, 0] - depths
        # The link is compiled once, for both sets of nodes.
        lower, upper = jnp.append(own.lower, far), jnp.append(own.upper, -jnp.exp(far))
        is_deep = lower < deepest
        u = LogTails(
            jnp.where(is_deep, deepest, lower),
            jnp.where(is_deep, jnp.log1p(-jnp.exp(deepest)), upper),
        )
        ratio, far_ratio = jnp.split(self.link.cdf(u) * jnp.exp(-u.lower), [own.lower.size])
        shares = jax.nn.softmax(log_weights - rate / (rate + 1) * depths)
        values = ratio.reshape(panels.z.shape) * jnp.exp(own.lower)
        return panels.within(values) + area * (shares * far_ratio).sum()


class Regimes(NamedTuple):
    """The conditional distribution of a mixture, which mixes those of its components."""

    chance: Array
    shares: Float[Array, " K"]  # each component's probability, given distress
    groups: list[Distress]  # each stacked along a first axis

    def _each(self, fn: Callable[[Distress], Array]) -> Array:
        return jnp.concatenate([jax.vmap(fn)(group) for group in self.groups])

    def _average(self, fn: Callable[[Distress], Array]) -> Array:
        return jnp.tensordot(self.shares, self._each(fn), 1, precision="highest")

    @property
    def noise(self) -> Array:
        return (self.shares[:, None] ** 2 * self._each(lambda one: one.noise)).sum(0)

    def cdf(self, z: Array) -> Array:
        return self._average(lambda one: one.cdf(z))

    def quantile(self, level: Array) -> Array:
        fixed, p = lax.stop_gradient((self, level[None]))
        bounds = open_interval(jnp.concatenate(Unlinked(fixed.chance).bracket(p)))
        ends = fixed._each(lambda one: one.margin.quantile(bounds))
        wanted = jnp.stack([group.margin.threshold(p) for group in self.groups]).min()
        low, high = ends[:, :1].min(0), ends[:, 1:].max(0)
        root = least_reaching(lambda z: fixed.cdf(z) >= wanted, low, high)
        if any(group.margin.has_integers for group in self.groups):
            return forbid_derivative_of(root, (self, level), STEPS_OF_COUNTS)[0]
        breaks = jax.vmap(lambda law: law.landmarks(0).breaks)
        jumps = [breaks(group.margin).ravel() for group in self.groups if group.margin.has_atoms]
        places = jnp.concatenate(jumps) if jumps else None
        return implicit_root(lambda z: self.cdf(z) - level, root, places)[0]

    def partial_moments(self, x: Array) -> tuple[Array, Array]:
        below, above = self._average(lambda one: jnp.stack(one.partial_moments(x)))
        return below, above


def in_distress(law: Law, distress: Array) -> tuple[Distress | Regimes, Array]:
    """Return the conditional distribution, and the `distress` quantile of each other variable."""
    if isinstance(law, DiscreteLaw):
        law = law.with_fixed_breaks(lambda points: forbid_derivative(points, _STEP_OF_MEMBERS))
    elif isinstance(law, MixtureLaw) and law.atoms is not None:
        points = forbid_derivative(law.atoms.points, _STEP_OF_MEMBERS)
        law = with_fields(law, atoms=with_fields(law.atoms, points=points))

    def quantile(margin: Law, p: Array) -> tuple[Array, LogTails]:
        var = margin.quantile(p[None])[0]
        exceeds = margin.has_atoms or margin.may_have_masses  # a mass at the VaR adds to p
        return var, _reached(margin, var) if exceeds else LogTails.of(p)

    var, v = map_institutions(quantile, law, jnp.full(law.dim - 1, distress))
    if not isinstance(law, MixtureLaw):
        return _conditional(law, var, v), var

    def of_component(one: Law) -> Distress:
        return _conditional(one, var, map_institutions(_reached, one, var))

    members = [] if law.atoms is None else [jax.tree.map(lambda leaf: leaf[None], law.atoms)]
    groups = [jax.vmap(of_component)(group) for group in (*law.groups, *members)]
    chances = law.all_probs() * jnp.concatenate([group.chance for group in groups])
    return Regimes(chances.sum(), safe_divide(chances, chances.sum()), groups), var


def _reached(margin: Law, var: Array) -> LogTails:
    """Return the margin's CDF at `var`, kept just far enough from 0 and 1 to divide by."""
    eps = epsilon(var)
    if not isinstance(margin, DiscreteLaw):
        # The derivative of a CDF at a point mass must be taken from the right.
        var += lax.stop_gradient(2 * eps * (jnp.abs(var) + eps))
    lower, upper = (logs[0] for logs in margin.log_tails(var[None]))
    floor = 2 * math.log(eps)
    return LogTails(
        jnp.where(upper < floor, -(eps**2), jnp.maximum(lower, floor)),
        jnp.where(lower < floor, -(eps**2), jnp.maximum(upper, floor)),
    )


def _conditional(law: Law, var: Array, v: LogTails) -> Distress:
    """Return the conditional distribution of a law that is no mixture. `v` is its CDFs at `var`."""
    noise = jnp.zeros(2, var.dtype)
    if isinstance(law, DiscreteLaw):
        weights = jnp.where((law.points[:, 1:] <= var[None]).all(1), law.weights, 0.0)
        chance = safe_divide(weights.sum(), law.weights.sum())
        members = DiscreteLaw(law.points[:, :1], jnp.where(chance > 0, weights, law.weights))
        return Distress(Unlinked(chance), members, noise.at[0].set((members.probs**2).sum()))
    if isinstance(law, GenericLaw):
        margin, chance = given_the_rest(law, 0, jnp.concatenate([var[:1], var]))
        return Distress(Unlinked(chance), margin, noise)
    if isinstance(law, EllipticalLaw):
        family = NormalDependence if law.freedom is None else StudentDependence
        fields = {"correlation": law.correlation, "df": law.freedom, "points": law.points}
        copula = CopulaLaw(unchecked(family, **fields))
    else:
        assert isinstance(law, JointLaw)
        copula = law.copula
    if isinstance(link := link_of(copula, v), Sampled):
        noise = noise.at[1].set((link.weights**2).sum())
    return Distress(link, first_margin(law), noise)
