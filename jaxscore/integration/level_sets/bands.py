"""The mean over a band of levels, in one or two variables, for any kernel and weight.

The integrand is continuous in g, with kinks where g crosses the band's two ends. Each line along
the last axis is cut there. The cuts need no derivative, since nothing jumps at them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, epsilon
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import with_slope_of
from jaxscore.forecasts.ensemble import point_mass
from jaxscore.forecasts.law import Law
from jaxscore.integration.edges import only_cuts
from jaxscore.integration.frame import centred, origin_of
from jaxscore.integration.level_sets import scan
from jaxscore.integration.level_sets.chords import crossings, samples_for, superlevel_set
from jaxscore.integration.levels import Levels
from jaxscore.integration.panels import Plan, plans_for
from jaxscore.integration.tiles import integrate
from jaxscore.kernels import Dirac
from jaxscore.weights._measures import Measure


class _Problem(NamedTuple):
    laws: tuple[Law, ...]  # the forecast, and for a divergence the truth
    y: Array | None
    levels: Levels
    kernel: Any
    measure: Measure

    def plans(self) -> list[Plan]:
        observed = [] if self.y is None else [point_mass(self.y)]
        return plans_for([*observed, *self.laws], self.kernel, self.measure)


def _integrand(reduced: bool, problem: _Problem, z: Point) -> Array:
    laws, y, levels, kernel, measure = problem
    g = [kernel._convolve(law, z) for law in laws]
    shares = [levels.share(law, value) for law, value in zip(laws, g, strict=True)]
    if len(laws) == 2:
        value = levels.divergence(shares[0], shares[1], g[1])
    elif y is None:
        value = levels.cost(shares[0])
    else:
        w = kernel._at(tuple(x - y[j] for j, x in enumerate(z)))
        value = levels.integrand(shares[0], w, reduced)
    return value * measure.density(z)


def _kinks(problem: _Problem, lines: Point) -> Float[Array, "lines kinks"]:
    laws, _, levels, kernel, measure = problem

    def of_law(law: Law) -> Array:
        plan = plans_for([law], kernel, measure)[-1] if len(laws) > 1 else problem.plans()[-1]
        most = 2 * min(law.size + 1, 8 if lines else 256)

        def at(level: Array) -> Array:
            return crossings(superlevel_set(law, kernel, level), lines, plan, most)

        return jnp.concatenate(list(jax.vmap(at)(levels.ends)), 1)

    return jnp.concatenate([of_law(law) for law in laws], 1)


def _on_lines(reduced: bool, problem: _Problem, lines: Point) -> Array:
    plan = problem.plans()[-1]
    kinks, cuts = _kinks(*lax.stop_gradient((problem, lines))), lax.stop_gradient(plan.cuts)

    def at(inputs: Any, corner: Array, offsets: Point) -> Array:
        problem, line = inputs
        return _integrand(reduced, problem, (*(x[None] for x in line), corner[0] + offsets[0]))

    def on_line(line: Point, kinks: Array) -> Array:
        # A crossing at a jump is that jump's cut, which must stay the one that moves.
        margin = 64 * epsilon(cuts) * (jnp.abs(cuts) + jnp.abs(cuts[2:]).max(initial=0.0))
        repeated = (jnp.abs(kinks[:, None] - cuts[None]) <= margin[None]).any(1)
        own = jnp.concatenate([plan.cuts, jnp.where(repeated, cuts[0], kinks)])
        return integrate(at, (problem, line), [plan._replace(cuts=own)], None)

    return jax.vmap(on_line)(lines, kinks)


def _on_panels(reduced: bool, edges: Array, problem: _Problem) -> Array:
    """The integral on panels already found, which can be differentiated."""

    def at(problem: _Problem, corner: Array, offsets: Point) -> Array:
        return _on_lines(reduced, problem, (corner[0] + offsets[0],))

    return integrate(at, problem, [only_cuts(problem.plans()[0], edges)], None)


def _integral(problem: _Problem, reduced: bool, size: int | None) -> Array:
    if problem.laws[0].dim == 1:
        return _on_lines(reduced, problem, ())[0]
    fixed = lax.stop_gradient(problem)
    plans, kernel = fixed.plans(), fixed.kernel

    def edges_for(law: Law) -> Array:
        return scan.first_edges(superlevel_set(law, kernel, fixed.levels.level), plans, size)

    def on_lines(lines: Point) -> tuple[Array, Array]:
        value = _on_lines(reduced, fixed, lines)
        return value, jnp.abs(value)

    edges = jnp.concatenate([edges_for(law) for law in fixed.laws])
    samples = sum(samples_for(law, kernel) for law in fixed.laws)
    panels = scan.refined(on_lines, edges, samples + 32, size)
    value = scan.total(panels, plans, size)
    return with_slope_of(value, partial(_on_panels, reduced), panels.left, problem)


def score(
    law: Law,
    levels: Levels,
    y: Float[Array, "T d"],
    kernel: Any,
    measure: Measure,
    reduced: bool,
    size: int | None,
) -> Float[Array, " T"]:
    """For the Dirac kernel, only the term in the level."""
    law, measure, y = centred(law, measure, y)

    def at(y: Array | None) -> Array:
        return _integral(_Problem((law,), y, levels, kernel, measure), reduced, size)

    if isinstance(kernel, Dirac):
        return jnp.full(len(y), at(None))
    return map_items(at, y, work(law, kernel))


def work(law: Law, kernel: Any) -> int:
    on_a_line = max(samples_for(law, kernel), 12) * kernel._work(law)
    return 16 * scan.work(on_a_line) if law.dim > 1 else on_a_line


def divergence(
    law: Law, truth: Law, levels: Levels, kernel: Any, measure: Measure, size: int | None
) -> Array:
    origin = origin_of(truth, measure)
    laws = law.shifted(origin), truth.shifted(origin)
    return _integral(_Problem(laws, None, levels, kernel, measure.shifted(origin)), True, size)
