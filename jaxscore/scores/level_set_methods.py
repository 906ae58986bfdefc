"""Choosing how to compute the level-set score or divergence of one forecast or region."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration import lattice, nodes
from jaxscore.integration.frame import centred, is_step
from jaxscore.integration.level_sets import arcs, bands, columns, draws, ellipse, scan, staircase
from jaxscore.integration.level_sets.chords import Shape, samples_for, superlevel_set
from jaxscore.integration.levels import Levels
from jaxscore.integration.tabulated import prepared
from jaxscore.kernels import Custom, Dirac, Gaussian, Ramp
from jaxscore.region import Region
from jaxscore.scores.setting import Setting, beyond_quadrature, density_weight_at
from jaxscore.weights._measures import Product

_REGION_SAMPLES = {1: 2**14, 2: 2**9}
_MANY_OBSERVATIONS = 32  # from here a band's curves are traced once for them all


class Task(NamedTuple):
    """What the choice of method depends on."""

    subject: Any  # a law or a Region
    dim: int
    setting: Setting
    reduced: bool
    banded: bool
    observations: int  # of one subject


class _Method(NamedTuple):
    """`score(subject, levels, y, kernel, measure, reduced, size)` is (L, T)."""

    score: Callable[..., Array]
    setup: int  # numbers held at once
    each: int  # for each observation

    def work(self, count: int) -> int:
        return max(self.setup, self.each * count, count)


def _a_level_at_a_time(score: Callable[..., Array], setup: int, each: int) -> _Method:
    """`score` takes one level, and a band with it if there is one."""

    def for_all(subject: Any, levels: Levels, y: Array, *rest: Any) -> Array:
        items = levels.level if levels.band is None else levels
        return map_items(lambda one: score(subject, one, y, *rest), items, method.work(len(y)))

    method = _Method(for_all, setup, each)
    return method


def has_factors(setting: Setting) -> bool:
    """Whether w·h is a product of closed forms, one a variable."""
    return isinstance(setting.measure, Product) and not isinstance(setting.kernel, Custom)


def needs_default_nodes(law: Law, setting: Setting, banded: bool) -> bool:
    """Whether this is a law in many variables that has no better method."""
    if setting.nodes is not None or law.dim <= 2:
        return False
    if isinstance(law, Atoms) and has_factors(setting):
        exact = is_step(setting.kernel) and lattice.covers(law)
        return banded and isinstance(setting.kernel, Ramp) and not exact
    return not (isinstance(setting.kernel, Dirac | Gaussian) and law.has_draws)


def _method(task: Task) -> _Method:
    subject, dim, setting, reduced, banded, _ = task
    kernel, factors = setting.kernel, has_factors(setting)
    if isinstance(subject, Region):
        if dim > 2:
            raise beyond_quadrature("A Region")
        in_columns = columns.line_score if dim == 1 else columns.strip_score
        method = partial(_of_shape, in_columns if factors else scan.score, setting.mirrored)
        return _a_level_at_a_time(method, 2**20, 2**12)
    if factors and is_step(kernel) and (exact := _exact_cdf_method(task)):
        return exact
    if dim > 2:
        if isinstance(subject, Atoms) and factors and not banded:
            return _a_level_at_a_time(partial(_of_shape, columns.sobol_score, False), 2**20, 2**12)
        return _Method(_on_draws, 2**20, 2**12)
    traced = not banded or task.observations >= _MANY_OBSERVATIONS
    if traced and dim == 2 and factors and isinstance(kernel, Ramp):
        each = arcs.arc_count(subject, setting.measure, reduced, setting.size)
        return _Method(arcs.score, arcs.tracing_work(subject, kernel), each)
    if banded:
        return _a_level_at_a_time(bands.score, *[bands.work(subject, kernel)] * 2)
    on_a_line = samples_for(subject, kernel) * kernel._work(subject)
    if factors and dim == 1:
        return _a_level_at_a_time(partial(_of_shape, columns.line_score, False), on_a_line, 1)
    if factors and isinstance(subject, NormalLaw):
        each = ellipse.WORK * isinstance(kernel, Gaussian)
        return _a_level_at_a_time(ellipse.score, ellipse.WORK, each)
    scanned = _scanned_with_drift if dim == 2 and isinstance(kernel, Ramp) else _scanned
    return _a_level_at_a_time(scanned, *[scan.work(on_a_line)] * 2)


def _exact_cdf_method(task: Task) -> _Method | None:
    law = task.subject
    if not task.banded and task.dim == 1:
        return _a_level_at_a_time(staircase.quantile_score, law.size, 1)
    if not task.banded and isinstance(law, Atoms):
        cells = staircase.cell_count(law)
        affordable = staircase.is_affordable(law)
        return _a_level_at_a_time(staircase.score, cells, cells) if affordable else None
    if lattice.covers(law):
        return _a_level_at_a_time(_on_lattice, lattice.cell_count(law), law.size)
    return None


def _on_lattice(
    law: Law, level: Any, y: Array, kernel: Any, measure: Product, reduced: bool, size: int | None
) -> Array:
    levels = level if isinstance(level, Levels) else Levels(level, None)

    def integrands(g: Array) -> tuple[Array, Array]:
        share = levels.share(law, g)
        return levels.cost(share), levels.cost(share) - share if reduced else levels.missed(share)

    return lattice.score(law, y, measure, integrands)


def _on_draws(law: Law, levels: Levels, y: Array, kernel: Any, measure: Any, *_: Any) -> Array:
    return draws.score(law, levels, y, kernel, measure).T


def _region_holds(region: Region, mirrored: bool, z: Point) -> Array:
    return region._holds(tuple(-x for x in z) if mirrored else z)


def _of_shape(
    method: Callable[..., Array],
    mirrored: bool,
    subject: Any,
    level: Array,
    y: Array,
    kernel: Any,
    measure: Any,
    reduced: bool,
    size: int | None,
) -> Array:
    """Run a method that needs to know only which points are in the set."""
    dim = y.shape[-1]
    if isinstance(subject, Region):
        if not measure.has_finite_mass:
            raise ValueError(
                "A Region could lie anywhere, so it needs a weight of finite mass. For h = 1, "
                "pass weight=js.weights.Lebesgue(low, high) with a box that holds the region."
            )
        shape = Shape(
            lambda z: _region_holds(subject, mirrored, z).astype(y.dtype) - 0.5,
            _REGION_SAMPLES[dim],
            1,
        )
        marks = [Landmarks.of_breaks(y[:0, 0])] * dim
    else:
        subject, measure, y = centred(subject, measure, y)
        shape = superlevel_set(subject, kernel, level)
        marks = [kernel._landmarks(subject, j) for j in range(dim)]
    value = method(shape, marks, level, y, kernel, measure, size)
    return value if reduced else value + (1 - level) * measure.mass_above(coordinates(y))


_scanned = partial(_of_shape, scan.score, False)


def _scanned_with_drift(
    law: Law, level: Array, y: Array, kernel: Ramp, measure: Any, *rest: Any
) -> Array:
    fixed, fixed_level = lax.stop_gradient((law, level))
    value = _scanned(fixed, fixed_level, y, kernel, measure, *rest)
    return arcs.with_drift_of_score(value, law, level, y, kernel, measure)


def work(task: Task, levels: int) -> int:
    """The numbers in an intermediate when one set meets its observations."""
    if task.setting.nodes is not None:
        each = max(_point_work(task.subject, task.setting), task.observations, levels)
        return len(task.setting.nodes.z) * each
    return levels * _method(task).work(task.observations)


def _point_work(subject: Any, setting: Setting) -> int:
    return 1 if isinstance(subject, Region) else int(setting.kernel._work(subject))


def score(
    subject: Any, levels: Levels, y: Float[Array, "T d"], setting: Setting, reduced: bool
) -> Float[Array, "T L"]:
    """`subject` is a law or a Region."""
    kernel, pointwise = setting.kernel, isinstance(setting.kernel, Dirac)
    method = None
    if setting.nodes is None:
        method = _method(
            Task(subject, y.shape[-1], setting, reduced, levels.band is not None, len(y))
        )
    subject, rows = prepared(subject, kernel), levels.with_leading(1)

    def share(z: Point) -> Array:
        if isinstance(subject, Region):
            return _region_holds(subject, setting.mirrored, z)[:, None].astype(y.dtype)
        return rows.share(subject, kernel._convolve(subject, z)[:, None])

    point_work = max(_point_work(subject, setting), len(levels.level))
    if method is not None:
        value = method.score(subject, levels, y, kernel, setting.measure, reduced, setting.size).T
    elif setting.nodes is not None:
        value = nodes.level_set_score(
            share, rows, None if pointwise else y, kernel, setting.nodes, reduced, point_work
        )
    if pointwise:
        hit = map_blocks(lambda y: share(coordinates(y)), y, point_work)
        value = value - hit * density_weight_at(setting, y)[:, None]
    return value


def divergence_work(law: Law, truth: Law, setting: Setting) -> int:
    kernel = setting.kernel
    return scan.work(sum(samples_for(one, kernel) * kernel._work(one) for one in (law, truth)))


def divergence(law: Law, truth: Law, levels: Levels, setting: Setting) -> Float[Array, " L"]:
    kernel, measure, size = setting.kernel, setting.measure, setting.size
    if setting.nodes is None and isinstance(truth, Atoms):
        ours, theirs = (  # the definition: a mean of scores over its members
            score(one, levels, truth.points, setting, not is_step(kernel)) for one in (law, truth)
        )
        return (truth.shares[:, None] * (ours - theirs)).sum(0)
    law, truth = prepared(law, kernel), prepared(truth, kernel)
    if setting.nodes is not None:
        return nodes.level_set_divergence(law, truth, levels, kernel, setting.nodes)
    if law.dim > 2:
        return draws.divergence(law, truth, levels, kernel, measure)

    def at(one: Levels) -> Array:
        if one.band is not None:
            return bands.divergence(law, truth, one, kernel, measure, size)
        if law.dim == 1 or not isinstance(kernel, Ramp):
            return scan.divergence(law, truth, one.level, kernel, measure, size)
        value = scan.divergence(lax.stop_gradient(law), truth, one.level, kernel, measure, size)
        return arcs.with_drift_of_divergence(value, law, truth, one.level, kernel, measure)

    return map_items(at, levels, divergence_work(law, truth, setting))
