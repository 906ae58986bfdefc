"""The law of a mixture."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, epsilon
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import refuse_derivative, refuse_derivative_of
from jaxscore.core.points import Point, coordinates, stacked
from jaxscore.core.pytree import form_of, pytree, with_fields
from jaxscore.forecasts.discrete import DiscreteLaw, first_reaching
from jaxscore.forecasts.law import STEPS_OF_COUNTS, ContinuousLaw, Landmarks, Law, Traits
from jaxscore.special.correlated import Box
from jaxscore.special.ratios import log_complement
from jaxscore.special.roots import find_root, least_reaching, moving_root

_Group = tuple[Array, Any]  # probabilities (*batch, K), and a law with the same batch shape


@pytree
class MixtureLaw(ContinuousLaw):
    """Groups of continuous components, each stacked on a first axis, and any members.

    The probabilities and the members' weights together sum to one.
    """

    probs: tuple[Float[Array, " K"], ...]
    groups: tuple[ContinuousLaw, ...]
    atoms: DiscreteLaw | None

    @property
    def dim(self) -> int:
        return self.groups[0].dim

    @property
    def _parts(self) -> list[tuple[int, Law]]:
        """Each group after the number of its components, and then any members."""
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
        members = () if self.atoms is None else (self.atoms.weights.sum(keepdims=True),)
        return jnp.concatenate(self.probs + members)

    def each(self, fn: Callable[[Any], Array], work: int = 0) -> Array:
        """`fn` of every component, in the order of `all_probs`; in blocks if it needs `work`."""
        parts = [
            map_items(fn, group, work, recompute=len(probs) > 1) if work else jax.vmap(fn)(group)
            for probs, group in zip(self.probs, self.groups, strict=True)
        ]
        return jnp.concatenate(parts + ([] if self.atoms is None else [fn(self.atoms)[None]]))

    def average(self, fn: Callable[[Any], Array], work: int = 0) -> Array:
        return jnp.tensordot(self.all_probs(), self.each(fn, work), 1, precision="highest")

    def mapped(self, on_group: Callable[[Any], Any], on_atoms: Callable[[Any], Any]) -> Self:
        atoms = None if self.atoms is None else on_atoms(self.atoms)
        return with_fields(self, groups=tuple(map(on_group, self.groups)), atoms=atoms)

    def continuous_part(self) -> tuple[Array, "MixtureLaw"]:
        """The probability outside the members, and the law it follows."""
        floored = [probs + epsilon(probs) ** 2 for probs in self.probs]
        total = jnp.concatenate(floored).sum()
        return total, MixtureLaw(
            tuple(divide(probs, total) for probs in floored), self.groups, None
        )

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
        def of_component(law: Any) -> Array:
            return law.log_mass(z[0]) if isinstance(law, DiscreteLaw) else law.log_density(z)

        density = self._log_average(self.each(of_component))
        if self.dim > 1 or not (self.has_atoms or self.may_have_masses):
            return density
        mass = self.log_mass(z[0])
        return jnp.where(mass > -jnp.inf, mass, density)

    @property
    def has_log_prob(self) -> bool:
        on_a_line = self.atoms is None or self.dim == 1
        return on_a_line and all(group.has_log_prob for group in self.groups)

    @property
    def has_members(self) -> bool:
        return self.atoms is not None or any(group.has_members for group in self.groups)

    def log_mass(self, z: Array) -> Array:
        return self._log_average(self.each(lambda law: law.log_mass(z)))

    def log_tails(self, z: Array) -> tuple[Array, Array]:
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
        probs = lax.expand_dims(self.all_probs(), range(1, logs.ndim))
        highest = lax.stop_gradient(jnp.where(probs > 0, logs, -jnp.inf).max(0))
        possible = jnp.isfinite(highest)
        peak = jnp.where(possible, highest, 0.0)
        # Only a component of weight zero can exceed the peak; the cap keeps 0 × it finite.
        total = (probs * jnp.exp(jnp.minimum(logs - peak[None], 80.0))).sum(0)
        return jnp.where(possible, peak + jnp.log(jnp.where(possible, total, 1.0)), highest)

    def lower_moment(self, z: Point, order: int) -> Array:
        return self.average(lambda law: law.lower_moment(z, order))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.average(lambda law: law.blurred_density(z, bandwidth))

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        return self.average(lambda law: law.expect(fn))

    def quantile(self, p: Array) -> Array:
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
            root = refuse_derivative_of(root, (self, p), STEPS_OF_COUNTS)
            return jnp.where(inside, root, jnp.where(p > 0, high, low))
        root = find_root(partial(excess, fixed, fixed_p), *ends)
        jumps = self.landmarks(0).breaks if self.has_atoms else None
        root = moving_root(partial(excess, self, p), root, jumps)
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
        probs = refuse_derivative(
            self.all_probs(),
            "A draw from a mixture is a step function of its weights, so it has no useful "
            "derivative in them. Wrap them in jax.lax.stop_gradient, or differentiate a score.",
        )
        draws = self.each(lambda law: law.from_uniform(u[:, 1 : 1 + law.uniforms]))
        return draws[first_reaching(jnp.cumsum(probs), u[:, 0]), jnp.arange(len(u))]


def over_components(law: Law, fn: Callable[[Any], Array], work: int = 0) -> Array:
    """The mean of `fn` over a mixture's components, or `fn` of any other law."""
    return law.average(fn, work) if isinstance(law, MixtureLaw) else fn(law)


def over_pairs(first: Law, second: Law, fn: Callable[[Any, Any], Array], work: int) -> Array:
    """The mean of `fn` over pairs of components, a block at a time. Each pair needs `work`."""
    return over_components(
        first, lambda one: over_components(second, partial(fn, one), work), work * second.size
    )


def _unnested(probs: Array, law: Law) -> list[_Group]:
    """A stack of components as groups, with mixtures among them opened up."""
    if not isinstance(law, MixtureLaw):
        return [(probs, law)]
    axis = probs.ndim - 1
    pairs = zip(law.probs, law.groups, strict=True)
    groups = _merged_axes([(probs[..., None] * inner, group) for inner, group in pairs], axis)
    return groups + ([] if law.atoms is None else [(probs * law.atoms.weights.sum(-1), law.atoms)])


def _merged_axes(tree: Any, axis: int) -> Any:
    return jax.tree.map(lambda leaf: lax.collapse(leaf, axis, axis + 2), tree)


def mixture_of(groups: list[_Group]) -> Law:
    """Pool all members into one ensemble, and stack like components so they compile once."""
    axis = groups[0][0].ndim - 1

    def joined(trees: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *trees)

    pools, alike = [], dict[Any, list[_Group]]()
    for probs, law in (part for group in groups for part in _unnested(*group)):
        if isinstance(law, DiscreteLaw):
            # The floor keeps a part's own weights, and so the slopes, defined at a weight of zero.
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
