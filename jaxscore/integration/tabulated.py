"""Partial moments and blurred densities of a law that has only its CDF.

By parts, g is the CDF integrated against the kernel's derivative. The CDF is tabulated once on
Gauss nodes, and the polynomial through each panel is integrated for each z.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxscore.core.arrays import Point, safe_divide
from jaxscore.core.batches import map_items
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.forecasts.blend import Blend
from jaxscore.forecasts.law import ContinuousLaw, Landmarks, Law, with_density
from jaxscore.integration.panels import plan_support, spread
from jaxscore.kernels import Gaussian, Ramp
from jaxscore.special import normal
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import ramp

_NODES = 8
_BLUR_NODES = 32
_BLUR_REACH = 6.5


def prepared(law: Any, kernel: Any) -> Any:
    """One law, with a table wherever this kernel needs one."""
    order = kernel.order if isinstance(kernel, Ramp) else 0
    if not (order or isinstance(kernel, Gaussian)):
        return law
    if isinstance(law, Blend):
        groups = (jax.vmap(lambda one: prepared(one, kernel))(group) for group in law.groups)
        return with_fields(law, groups=tuple(groups))
    return _tabulated(law, order) if isinstance(law, Law) and law.only_cdf else law


def _tabulated(law: Law, order: int) -> "Tabulated":
    panels = (40 if law.has_tails else 16) + 8 * min(law.bumps, 4)
    edges, z = [], []
    for j in range(law.dim):
        edges.append(spread(plan_support(law.landmarks(j), law.dim * order), panels))
        nodes = gauss_legendre(_NODES, edges[j].dtype)[0]
        inner = edges[j][:-1, None] + jnp.outer(jnp.diff(edges[j]), nodes)
        z.append(jnp.append(inner, edges[j][-1]))
    if law.dim == 1:
        return Tabulated(law, tuple(edges), law.lower_moment((z[0],), 0))
    values = map_items(lambda x: law.lower_moment((x[None], z[1]), 0), z[0], len(z[1]))
    return Tabulated(law, tuple(edges), values)


@pytree
class Tabulated(ContinuousLaw):
    law: Law
    edges: tuple[Float[Array, " P+1"], ...]
    values: Array  # the CDF at each panel's nodes, and then at the last edge

    @property
    def dim(self) -> int:
        return self.law.dim

    @property
    def size(self) -> int:
        return self.law.size

    @property
    def bumps(self) -> int:
        return self.law.bumps

    @property
    def has_atoms(self) -> bool:
        return self.law.has_atoms

    @property
    def has_tails(self) -> bool:
        return self.law.has_tails

    def work(self, order: int | None) -> int:
        return self.law.work(order)

    def centre(self) -> Array:
        return self.law.centre()

    def landmarks(self, axis: int) -> Landmarks:
        return self.law.landmarks(axis)

    def shifted(self, origin: Array) -> Self:
        edges = tuple(edge - origin[j] for j, edge in enumerate(self.edges))
        return with_fields(self, law=self.law.shifted(origin), edges=edges)

    def mirrored(self) -> Self:
        raise AssertionError("Only the CDF kernel is mirrored, and it needs no table.")

    def from_uniform(self, u: Array) -> Array:
        return self.law.from_uniform(u)

    def log_density(self, z: Point) -> Array:
        return with_density(self.law).log_density(z)

    def _contracted(self, z: Point, weights: Callable[[int, Array], Array]) -> Array:
        rows = [weights(j, x.ravel()).reshape(*x.shape, -1) for j, x in enumerate(z)]
        total = jnp.tensordot(rows[0], self.values, 1, precision="highest")
        return total if self.dim == 1 else (total * rows[1]).sum(-1)

    def lower_moment(self, z: Point, order: int) -> Array:
        def weights(j: int, x: Array) -> Array:
            edges = self.edges[j]
            reach = jnp.full_like(x, jnp.inf), jnp.zeros_like(x)
            inner = _weights(edges, x, reach, lambda u: ramp(u, order - 1), 4 + order // 2)
            return jnp.concatenate([inner, ramp(x - edges[-1], order)[:, None]], 1)

        return self._contracted(z, weights)

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        def weights(j: int, x: Array) -> Array:
            edges, width = self.edges[j], bandwidth[j : j + 1]

            def slope(u: Array) -> Array:
                return -u / width[0] ** 2 * normal.product_pdf((u,), width)

            reach = (jnp.full_like(x, _BLUR_REACH * width[0]),) * 2
            inner = _weights(edges, x, reach, slope, _BLUR_NODES)
            # The weights sum to zero, which leaves a constant CDF no density at all.
            return jnp.concatenate([inner, normal.product_pdf((x - edges[-1],), width)[:, None]], 1)

        return jnp.maximum(self._contracted(z, weights), 0.0)


def _weights(
    edges: Array, x: Array, reach: Point, slope: Callable[[Array], Array], size: int
) -> Float[Array, "n P*nodes"]:
    """∫ slope(x − s) × each node's Lagrange polynomial, for s within `reach` below and above x."""
    left, right, x = edges[None, :-1], edges[None, 1:], x[:, None]
    # Distances below x, so that a narrow kernel far from the origin keeps its digits.
    far, near = (jnp.clip(x - end, -reach[1][:, None], reach[0][:, None]) for end in (left, right))
    nodes, weights = gauss_legendre(size, x.dtype)
    whole = (far == x - left) & (near == x - right)
    width = jnp.broadcast_to(right - left, far.shape)
    length = jnp.where(whole, width, far - near)

    def add(moments: Array, node: Point) -> tuple[Array, None]:
        below = near + length * node[0]
        inside = jnp.clip(safe_divide(below - (x - right), width), 0.0, 1.0)
        t = 1 - 2 * jnp.where(whole, node[0], inside)
        height = node[1] * length * slope(jnp.where(length > 0, below, 0.0))
        terms = [height, height * t]
        for k in range(1, _NODES - 1):
            terms.append(((2 * k + 1) * t * terms[k] - k * terms[k - 1]) / (k + 1))
        return moments + jnp.stack(terms), None

    moments = lax.scan(add, jnp.zeros((_NODES, *far.shape), x.dtype), (nodes, weights))[0]
    to_values = np.linalg.inv(legendre.legvander(2 * gauss_legendre(_NODES)[0] - 1, _NODES - 1))
    total = jnp.einsum("knp,ki->npi", moments, to_values.astype(x.dtype), precision="highest")
    return total.reshape(len(x), -1)
