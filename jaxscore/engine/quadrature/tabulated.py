"""Partial moments and blurred densities of a law that has only its CDF.

This covers a Ramp or Gaussian kernel in one or two variables, for laws such as a copula between
margins. (A *blurred* density is the density of the forecast plus normal noise.) Integration by
parts turns g = f ∗ w into the integral of the CDF against the kernel's derivative. The CDF is
tabulated once, at the Gauss nodes of a fixed set of panels. For each z, the polynomial through each
panel's values is then integrated, which makes g(z) a weighted sum of the table.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxscore.core.arrays import safe_divide
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.engine.quadrature.edges import panels_needed, spread
from jaxscore.engine.quadrature.panels import plan_support
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw, groups_of
from jaxscore.runtime.batches import map_items
from jaxscore.runtime.operations import count_reached, entries
from jaxscore.smoothing import GaussianSmoother, Smoother
from jaxscore.special import normal
from jaxscore.special.gauss import gauss_legendre, panel_nodes
from jaxscore.special.powers import ramp

_NODES = 8  # per panel of the CDF's table
_BLUR_NODES = 32  # per panel, to integrate against the Gaussian kernel
_BLUR_REACH = 6.5  # in bandwidths
_BLURRED_NODES = 16  # per panel of the blurred density's table
_MOST_PANELS = 128
_Length = Array | float


def needs_table(law: Law | None, kernel: Smoother) -> bool:
    """Return whether the law, or a component of it, has no formula for this kernel's g."""
    smoothed = isinstance(kernel, GaussianSmoother) or bool(kernel.order)
    return smoothed and law is not None and any(part.only_cdf for part in groups_of(law))


def prepared(law: Law, kernel: Smoother) -> Any:
    """Return one unbatched law, with a table wherever this kernel needs one.

    A law with a table is not a subclass of `Law`, but it forwards all of a law's members.
    """
    if not needs_table(law, kernel):
        return law
    if isinstance(law, MixtureLaw):
        groups = (jax.vmap(lambda one: prepared(one, kernel))(group) for group in law.groups)
        return with_fields(law, groups=tuple(groups))
    if isinstance(kernel, GaussianSmoother):
        return _tabulate_blurred(law, kernel)
    return _tabulate_cdf(law, kernel.order or 0)


def _nodes(edges: Array, size: int) -> Array:
    return panel_nodes(edges[:-1], edges[1:], size)[0].ravel()


def _to_legendre(size: int, dtype: DTypeLike) -> np.ndarray:
    """Return the matrix that maps values at a panel's nodes to Legendre coefficients."""
    vander = legendre.legvander(2 * gauss_legendre(size)[0] - 1, size - 1)
    return np.linalg.inv(vander).astype(dtype)


def _legendre(t: Array, size: int) -> Float[Array, "size ..."]:
    """Return the first `size` Legendre polynomials at t."""
    terms = [jnp.ones_like(t), t]
    for k in range(1, size - 1):
        terms.append(((2 * k + 1) * t * terms[k] - k * terms[k - 1]) / (k + 1))
    return jnp.stack(terms)


def _panel_count(law: Law) -> int:
    return (40 if law.has_tails else 16) + 8 * min(law.bumps, 4)


def _tabulate_cdf(law: Law, order: int) -> "PartialMoments":
    power = law.dim * order
    marks = [law.landmarks(j) for j in range(law.dim)]
    edges = tuple(spread(plan_support(one, power, True), _panel_count(law)) for one in marks)
    z = [jnp.append(_nodes(edge, _NODES), edge[-1]) for edge in edges]
    if law.dim == 1:
        values = law.lower_moment((z[0],), 0)
    else:
        values = map_items(lambda x: law.lower_moment((x[None], z[1]), 0), z[0], 4 * len(z[1]))
    # Whether a user's family has this moment is known only from its tails. If not, g is NaN.
    inverse_tail_index = sum((1 / one.power).max(initial=0.0) for one in marks)
    has_moment = order * inverse_tail_index < 0.9
    return PartialMoments(law, edges, values * jnp.where(has_moment, 1.0, jnp.nan))


def _tabulate_blurred(law: Law, kernel: GaussianSmoother) -> "BlurredDensity":
    """Return the law with a table of g itself, since a level set needs a million values of g."""
    cdf = _tabulate_cdf(law, 0)
    values, edges = cdf.values, []
    for j in range(law.dim):
        plan = plan_support(kernel.landmarks(law, j), 0, False)
        panels = min(_panel_count(law) + 3 * law.landmarks(j).breaks.size, _MOST_PANELS)
        edges.append(spread(plan, panels))
        x, width = _nodes(edges[j], _BLURRED_NODES), kernel.bandwidth[j : j + 1]

        def derivative(u: Array, width: Array = width) -> Array:
            return -u / width[0] ** 2 * normal.product_pdf((u,), width)

        reach = _BLUR_REACH * width[0]
        inner = _node_weights(cdf.edges[j], x, reach, reach, derivative, _BLUR_NODES)
        last = normal.product_pdf((x - cdf.edges[j][-1],), width)[:, None]
        weights = jnp.concatenate([inner, last], 1).reshape(panels, _BLURRED_NODES, -1)
        to_legendre = _to_legendre(_BLURRED_NODES, x.dtype)
        weights = jnp.einsum("kn,pni->ipk", to_legendre, weights, precision="highest")
        values = jnp.tensordot(values, weights, (0, 0), precision="highest")
        values *= jnp.where(panels_needed(plan) < 2 * panels, 1.0, jnp.nan)
    return BlurredDensity(law, tuple(edges), values if law.dim == 1 else values.swapaxes(1, 2))


@pytree
class _Tabulated:
    """A law with a table that gives one kernel's g. Every other member is the law's own."""

    law: Law
    edges: tuple[Float[Array, " P+1"], ...]
    values: Array

    only_cdf = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # JAX and pickle look for these on any object
            raise AttributeError(name)
        return getattr(self.law, name)

    def shifted(self, origin: Array) -> Self:
        edges = tuple(edge - origin[j] for j, edge in enumerate(self.edges))
        return with_fields(self, law=self.law.shifted(origin), edges=edges)


@pytree
class PartialMoments(_Tabulated):
    """A law whose table holds the CDF at each panel's nodes, and then at the last edge."""

    def lower_moment(self, z: Point, order: int) -> Array:
        rows, size = [], 4 + order // 2
        for x, edges in zip(z, self.edges, strict=True):
            flat = x.ravel()
            inner = _node_weights(edges, flat, jnp.inf, 0.0, lambda u: ramp(u, order - 1), size)
            last = ramp(flat - edges[-1], order)[:, None]
            rows.append(jnp.concatenate([inner, last], 1).reshape(*x.shape, -1))
        total = jnp.tensordot(rows[0], self.values, 1, precision="highest")
        if len(z) == 1:
            return total
        return jnp.einsum("...n,...n->...", total, rows[1], precision="highest")


@pytree
class BlurredDensity(_Tabulated):
    """A law whose table holds the Legendre coefficients of g on each product of panels."""

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        z, panels, bases = tuple(jnp.broadcast_arrays(*z)), [], []
        for x, edges in zip(z, self.edges, strict=True):
            panels.append(count_reached(edges[1:-1], x))
            left, right = entries(edges, panels[-1]), entries(edges, panels[-1] + 1)
            t = jnp.clip(2 * safe_divide(x - left, right - left) - 1, -1.0, 1.0)
            inside = ((x > edges[0]) & (x < edges[-1]))[..., None]
            bases.append(jnp.where(inside, jnp.moveaxis(_legendre(t, _BLURRED_NODES), 0, -1), 0.0))
        cells = entries(self.values, *panels)
        if self.dim == 2:
            cells = (cells * bases[1][..., None, :]).sum(-1)
        return jnp.maximum((cells * bases[0]).sum(-1), 0.0)


def _node_weights(
    edges: Array, x: Array, down: _Length, up: _Length, fn: Callable[[Array], Array], size: int
) -> Float[Array, "n nodes"]:
    """Return ∫ fn(x − s) × each node's Lagrange polynomial, for s from x − down to x + up.

    The integral over each panel uses `size` Gauss nodes.
    """
    left, right, x = edges[None, :-1], edges[None, 1:], x[:, None]
    # Distances below x, so that a narrow kernel far from the origin keeps its digits.
    far, near = (jnp.clip(x - end, -up, down) for end in (left, right))
    whole = (far == x - left) & (near == x - right)
    width = jnp.broadcast_to(right - left, far.shape)
    length = jnp.where(whole, width, far - near)

    def add(moments: Array, node: Point) -> tuple[Array, None]:
        below = near + length * node[0]
        inside = jnp.clip(safe_divide(below - (x - right), width), 0.0, 1.0)
        height = node[1] * length * fn(jnp.where(length > 0, below, 0.0))
        basis = _legendre(1 - 2 * jnp.where(whole, node[0], inside), _NODES)
        return moments + height[None] * basis, None

    zero = jnp.zeros((_NODES, *far.shape), x.dtype)
    moments = lax.scan(jax.checkpoint(add), zero, gauss_legendre(size, x.dtype))[0]
    total = jnp.einsum("knp,ki->npi", moments, _to_legendre(_NODES, x.dtype), precision="highest")
    return total.reshape(len(x), -1)
