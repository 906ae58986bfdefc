"""The law of a mixture, and means of functions over its components."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, epsilon
from jaxscore.core.derivatives import forbid_derivative, forbid_derivative_of
from jaxscore.core.points import Point, coordinates, stacked
from jaxscore.core.pytree import form_of, pytree, with_fields
from jaxscore.forecasts.discrete import DiscreteLaw, first_reaching
from jaxscore.forecasts.law import STEPS_OF_COUNTS, ContinuousLaw, Landmarks, Law, Traits
from jaxscore.runtime.batches import map_items
from jaxscore.special.correlated import Box
from jaxscore.special.ratios import log_complement
from jaxscore.special.roots import find_root, implicit_root, least_reaching

T = TypeVar("T")

_Group = tuple[Array, Law]  # Probabilities of shape (*batch, K), and a law of that batch shape.


@pytree
class MixtureLaw(ContinuousLaw):
    """A mixture of groups of continuous components and, optionally, one ensemble.

    The components of a group have the same type and shapes, and are stacked on a first axis. The
    probabilities and the ensemble's weights together sum to one.
    """

    probs: tuple[Float[Array, " K"], ...]
    groups: tuple[ContinuousLaw, ...]
    atoms: DiscreteLaw | None

    @property
    def dim(self) -> int:
        return self.groups[0].dim

    @property
    def _parts(self) -> list[tuple[int, Law]]:
        """The number of components and the law of each group, with any ensemble last."""
        counts = (probs.shape[-1] for probs in self.probs)
        members = [] if self.atoms is None else [(1, self.atoms)]
        return [*zip(counts, self.groups, strict=True), *members]

    @property
    def traits(self) -> Traits:
        each = (a.traits._replace(size=n * a.size, bumps=n * a.bumps) for n, a in self._parts)
        return Traits.of_parts([Traits(size=0, may_have_gaps=self.dim == 1), *each], sum)

    def for_smoothing(self, order: int | None) -> Law:
        groups = [group.for_smoothing(order) for group in self.groups]
        if not any(isinstance(group, DiscreteLaw) for group in groups):
            return with_fields(self, groups=tuple(groups))
        parts = list(zip(self.probs, groups, strict=True))
        if self.atoms is not None:
            members = jax.tree.map(lambda a: jnp.expand_dims(a, self.probs[0].ndim - 1), self.atoms)
            parts.append((members.weights.sum(-1), members))
        return mixture_of(parts)

    def probabilities(self) -> list[Array]:
        inner = (jax.vmap(lambda law: law.probabilities())(group) for group in self.groups)
        return [self.all_probs(), *(p.ravel() for own in inner for p in own)]

    def with_probabilities(self, fn: Callable[[Array], Array]) -> Self:
        changed, sizes = fn(self.all_probs()), [len(probs) for probs in self.probs]
        law = self.mapped(
            jax.vmap(lambda law: law.with_probabilities(fn)),
            lambda atoms: with_fields(atoms, weights=changed[-1] * fn(atoms.probs)),
        )
        return with_fields(law, probs=tuple(lax.split(changed[: sum(sizes)], sizes)))

    def work(self, order: int | None) -> int:
        return sum(count * law.work(order) for count, law in self._parts)

    def coarse(self) -> Self:
        return self.mapped(lambda law: law.coarse(), lambda atoms: atoms)

    @property
    def uniforms(self) -> int:
        return 1 + max(group.uniforms for group in self.groups)

    def all_probs(self) -> Array:
        """Return the probability of every component. Any ensemble counts as the last one."""
        members = () if self.atoms is None else (self.atoms.weights.sum(keepdims=True),)
        return jnp.concatenate(self.probs + members)

    def each(self, fn: Callable[[Any], Array], work: int = 0) -> Array:
        """Return `fn` of every component, stacked in the order of `all_probs`.

        If `work`, the number of intermediate values per component, is given, the components are
        taken in blocks to bound the memory. The caller must know that `fn` accepts every type of
        law in the mixture.
        """
        parts = [
            map_items(fn, group, work, recompute=len(probs) > 1) if work else jax.vmap(fn)(group)
            for probs, group in zip(self.probs, self.groups, strict=True)
        ]
        return jnp.concatenate(parts + ([] if self.atoms is None else [fn(self.atoms)[None]]))

    def average(self, fn: Callable[[Any], Array], work: int = 0) -> Array:
        """Return the mean of `each(fn, work)`, weighted by the components' probabilities."""
        return jnp.tensordot(self.all_probs(), self.each(fn, work), 1, precision="highest")

    def mapped(self, on_laws: Callable[[Law], Law], on_atoms: Callable[[DiscreteLaw], Law]) -> Self:
        """Return the mixture with one function applied to each group and one to any ensemble."""
        atoms = None if self.atoms is None else on_atoms(self.atoms)
        return with_fields(self, groups=tuple(map(on_laws, self.groups)), atoms=atoms)

    def continuous_part(self) -> tuple[Array, "MixtureLaw"]:
        """Return the probability outside the ensemble, and the mixture of the groups alone."""
        floored = [probs + epsilon(probs) ** 2 for probs in self.probs]
        total = jnp.concatenate(floored).sum()
        rescaled = tuple(divide(probs, total) for probs in floored)
        return total, MixtureLaw(rescaled, self.groups, None)

    def centre(self) -> Array:
        return self.average(lambda law: law.centre())

    def landmarks(self, axis: int) -> Landmarks:
        parts = map(jax.vmap(lambda law: law.landmarks_in_a_mixture(axis)), self.groups)
        members = [] if self.atoms is None else [self.atoms.landmarks(axis)]
        return Landmarks.joined(*parts, *members)

    def density_landmarks(self, axis: int) -> Landmarks:
        each = jax.vmap(lambda law: law.density_landmarks(axis))
        return Landmarks.joined(*map(each, self.groups))

    def has_square(self) -> Array:
        return self.each(lambda law: jnp.asarray(law.has_square())).all()

    def shifted(self, origin: Array) -> Self:
        def shift(law: Law) -> Law:
            return law.shifted(origin)

        return self.mapped(jax.vmap(shift), shift)

    def mirrored(self) -> Self:
        return self.mapped(lambda law: law.mirrored(), DiscreteLaw.mirrored)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        def fix(law: Law) -> Law:
            return law.with_fixed_breaks(guard) if law.has_breaks else law

        return self.mapped(fix, fix)

    def density(self, z: Point) -> Array:
        return self.average(lambda law: law.density(z))

    def log_density(self, z: Point) -> Array:
        def of_component(law: ContinuousLaw | DiscreteLaw) -> Array:
            return law.log_mass(z[0]) if isinstance(law, DiscreteLaw) else law.log_density(z)

        density = self._log_average(self.each(of_component))
        if self.dim > 1 or not (self.has_atoms or self.may_have_masses):
            return density
        mass = self.log_mass(z[0])
        return jnp.where(mass > -jnp.inf, mass, density)

    @property
    def has_log_prob(self) -> bool:
        masses_allowed = self.atoms is None or self.dim == 1
        return masses_allowed and all(group.has_log_prob for group in self.groups)

    @property
    def has_members(self) -> bool:
        return self.atoms is not None or any(group.has_members for group in self.groups)

    def log_mass(self, z: Array) -> Array:
        return self._log_average(self.each(lambda law: law.log_mass(z)))

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        """Return both log tails. The larger is the complement of the smaller, for accuracy."""
        lower, upper = self._log_average(self.each(lambda law: jnp.stack(law.log_tails(z))))
        below = lower < upper
        rest = log_complement(jnp.where(below, lower, upper))
        return jnp.where(below, lower, rest), jnp.where(below, rest, upper)

    def tails(self, z: Array) -> tuple[Array, Array]:
        below, above = self.average(lambda law: jnp.stack(law.tails(z)))
        return below, above

    def tails_by_component(self, z: Array) -> tuple[Array, Array]:
        def shares(probs: Array, law: Law) -> Array:
            return probs * jnp.stack(law.tails_by_component(z), 1)

        groups = map(jax.vmap(shares), self.probs, self.groups)
        parts = jnp.concatenate([lax.collapse(group, 0, 2) for group in groups])
        return parts[:, 0], parts[:, 1]

    def _log_average(self, logs: Array) -> Array:
        """Return log Σₖ pₖ exp(logsₖ) over the components, without overflow."""
        probs = lax.expand_dims(self.all_probs(), range(1, logs.ndim))
        highest = lax.stop_gradient(jnp.where(probs > 0, logs, -jnp.inf).max(0))
        possible = jnp.isfinite(highest)
        peak = jnp.where(possible, highest, 0.0)
        # Only a component of weight zero can exceed the peak. The cap prevents 0 × infinity.
        total = (probs * jnp.exp(jnp.minimum(logs - peak[None], 80.0))).sum(0)
        return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1.0)), highest)

    def lower_moment(self, z: Point, order: int) -> Array:
        return self.average(lambda law: law.lower_moment(z, order))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.average(lambda law: law.blurred_density(z, bandwidth))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        return self.average(lambda law: law.expect(fn))

    def quantile(self, p: Array) -> Array:
        """Find the quantile by a search between the least and greatest of the components'."""
        fixed, fixed_p = lax.stop_gradient((self, p))
        used = lax.expand_dims(fixed.all_probs() > epsilon(p) ** 1.5, range(1, p.ndim + 1))
        quantiles = fixed.each(lambda law: law.quantile(fixed_p))
        low = jnp.where(used, quantiles, jnp.inf).min(0)
        high = jnp.where(used, quantiles, -jnp.inf).max(0)
        inside = (p > 0) & (p < 1)
        ends = jnp.where(inside, low, 0.0), jnp.where(inside, high, 0.0)

        def excess(law: MixtureLaw, p: Array, z: Array) -> Array:
            below = law.lower_moment((z,), 0) - law.threshold(p)
            if law.has_breaks:
                return below
            return jnp.where(p > 0.5, (1 - p) - law.mirrored().lower_moment((-z,), 0), below)

        if self.has_integers:
            root = least_reaching(lambda z: excess(fixed, fixed_p, z) >= 0, *ends)
            root = forbid_derivative_of(root, (self, p), STEPS_OF_COUNTS)
        else:
            root = find_root(partial(excess, fixed, fixed_p), *ends)
            jumps = self.landmarks(0).breaks if self.has_atoms else None
            root = implicit_root(partial(excess, self, p), root, jumps)
        return jnp.where(inside, root, jnp.where(p > 0, high, low))

    def weighted_draws(self, u: Array, box: Box | None) -> tuple[Point, Array]:
        def draws(law: Law) -> tuple[Array, Array]:
            points, weights = law.weighted_draws(u, box)
            return stacked(points), weights

        parts = []
        for probs, group in zip(self.probs, self.groups, strict=True):
            points, weights = jax.vmap(draws)(group)
            parts.append((points.reshape(-1, self.dim), (probs[:, None] * weights).ravel()))
        if self.atoms is not None:
            points, weights = draws(self.atoms)
            parts.append((points, self.atoms.weights.sum() * weights))
        points, weights = map(jnp.concatenate, zip(*parts, strict=True))
        return coordinates(points), weights

    def from_uniform(self, u: Array) -> Array:
        probs = forbid_derivative(
            self.all_probs(),
            "A draw from a mixture is a step function of its weights, so it has no useful "
            "derivative in them. Wrap them in jax.lax.stop_gradient, or differentiate a score.",
        )
        draws = self.each(lambda law: law.from_uniform(u[:, 1 : 1 + law.uniforms]))
        return draws[first_reaching(jnp.cumsum(probs), u[:, 0]), jnp.arange(len(u))]


def groups_of(law: Law) -> tuple[Law, ...]:
    """Return a mixture's groups of continuous components, or any other law as the only group."""
    return law.groups if isinstance(law, MixtureLaw) else (law,)


def over_components(law: Law, fn: Callable[[Any], Array], work: int = 0) -> Array:
    """Return the mean of `fn` over a mixture's components, or `fn(law)` for any other law."""
    return law.average(fn, work) if isinstance(law, MixtureLaw) else fn(law)


def over_pairs(first: Law, second: Law, fn: Callable[[Any, Any], Array], work: int) -> Array:
    """Return the mean of `fn` over pairs of components, in blocks. `work` is the cost per pair."""
    return over_components(
        first, lambda one: over_components(second, partial(fn, one), work), work * second.size
    )


def _unnested(probs: Array, law: Law) -> list[_Group]:
    """Return a stack of components as groups. A stack of mixtures is replaced by its components."""
    if not isinstance(law, MixtureLaw):
        return [(probs, law)]
    axis = probs.ndim - 1
    pairs = zip(law.probs, law.groups, strict=True)
    groups = _merged_axes([(probs[..., None] * inner, group) for inner, group in pairs], axis)
    return groups + ([] if law.atoms is None else [(probs * law.atoms.weights.sum(-1), law.atoms)])


def _merged_axes(tree: T, axis: int) -> T:
    """Merge `axis` and the axis after it in every leaf."""
    return jax.tree.map(lambda leaf: lax.collapse(leaf, axis, axis + 2), tree)


def mixture_of(groups: list[_Group]) -> Law:
    """Return the law of a mixture of these groups, which is a `DiscreteLaw` if all are ensembles.

    All the members are pooled into one ensemble. Components of the same type and shapes are
    stacked, so that they are compiled once.
    """
    axis = groups[0][0].ndim - 1

    def joined(trees: list[T]) -> T:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *trees)

    pools, alike = [], dict[Hashable, list[_Group]]()
    for probs, law in (part for group in groups for part in _unnested(*group)):
        if isinstance(law, DiscreteLaw):
            # The floor keeps an ensemble's own weights, and so gradients, defined at weight zero.
            weights = (probs + jnp.finfo(probs.dtype).eps ** 2)[..., None] * law.probs
            pools.append(_merged_axes(DiscreteLaw(law.points, weights), axis))
        else:
            structure, *shapes = form_of(law)
            kind = (structure, *(shape[axis + 1 :] for shape in shapes))
            alike.setdefault(kind, []).append((probs, law))
    if not alike:
        return joined(pools)
    each, laws = zip(*map(joined, alike.values()), strict=True)
    return MixtureLaw(each, laws, joined(pools) if pools else None)
