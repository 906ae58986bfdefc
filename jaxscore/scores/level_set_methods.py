"""Choosing how to compute the level-set score or divergence of one forecast or region."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration import nodes
from jaxscore.integration.frame import centred, is_step
from jaxscore.integration.level_sets import arcs, columns, ellipse, scan, staircase
from jaxscore.integration.level_sets.chords import Shape, samples_for, superlevel_set
from jaxscore.kernels import Custom, Dirac, Gaussian, Ramp
from jaxscore.region import Region
from jaxscore.scores.setting import Setting, beyond_default_rule, density_weight_at
from jaxscore.weights._measures import Product

_REGION_SAMPLES = {1: 2**14, 2: 2**9}


class _Method(NamedTuple):
    """`score(subject, level, y, kernel, measure, reduced, size)`, and what it holds at once."""

    score: Callable[..., Array]
    setup: int
    each: int  # for each observation
    takes_all_levels: bool = False


def _has_factors(setting: Setting) -> bool:
    """Whether w·h is a product of closed forms, one a variable."""
    return isinstance(setting.measure, Product) and not isinstance(setting.kernel, Custom)


def needs_default_nodes(law: Law, setting: Setting) -> bool:
    """Whether this is an ensemble in many variables that has no better method."""
    many = setting.nodes is None and isinstance(law, Atoms) and law.dim > 2
    return many and not _has_factors(setting)


def _method(subject: Any, dim: int, setting: Setting, reduced: bool) -> _Method:
    kernel, factors = setting.kernel, _has_factors(setting)
    if isinstance(subject, Region):
        if dim > 2:
            raise beyond_default_rule("a Region")
        in_columns = columns.line_score if dim == 1 else columns.strip_score
        method = in_columns if factors else scan.score
        return _Method(partial(_of_shape, method, setting.mirrored), 2**20, 2**12)
    if factors and is_step(kernel):
        if dim == 1:
            return _Method(staircase.quantile_score, subject.size, 1)
        if isinstance(subject, Atoms) and staircase.is_affordable(subject):
            cells = staircase.cell_count(subject)
            return _Method(staircase.score, cells, cells)
    on_a_line = samples_for(subject, kernel) * kernel._work(subject)
    if dim > 2:
        if not isinstance(subject, Atoms):
            raise beyond_default_rule("this forecast")
        return _Method(partial(_of_shape, columns.sobol_score, False), 2**20, 2**12)
    if factors and dim == 1:
        return _Method(partial(_of_shape, columns.line_score, False), on_a_line, 1)
    if factors and isinstance(kernel, Ramp):
        each = arcs.arc_count(subject, setting.measure, reduced, setting.size)
        return _Method(arcs.score, arcs.tracing_work(subject), each, takes_all_levels=True)
    if factors and isinstance(subject, NormalLaw):
        return _Method(ellipse.score, ellipse.WORK, ellipse.WORK * isinstance(kernel, Gaussian))
    return _Method(
        partial(_of_shape, scan.score, False), scan.work(on_a_line), scan.work(on_a_line)
    )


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


def _work_a_level(subject: Any, dim: int, setting: Setting, reduced: bool, count: int) -> int:
    method = _method(subject, dim, setting, reduced)
    return max(method.setup, method.each * count, count)


def work(subject: Any, dim: int, setting: Setting, reduced: bool, count: int, levels: int) -> int:
    """The numbers in an intermediate when one set meets `count` observations."""
    if setting.nodes is not None:
        return len(setting.nodes.z) * max(_point_work(subject, setting), count, levels)
    return levels * _work_a_level(subject, dim, setting, reduced, count)


def _point_work(subject: Any, setting: Setting) -> int:
    return 1 if isinstance(subject, Region) else int(setting.kernel._work(subject))


def score(
    subject: Any,
    levels: Float[Array, " L"],
    y: Float[Array, "T d"],
    setting: Setting,
    reduced: bool,
) -> Float[Array, "T L"]:
    """`subject` is a law or a Region."""
    kernel, pointwise = setting.kernel, isinstance(setting.kernel, Dirac)

    def inside(z: Point) -> Array:
        if isinstance(subject, Region):
            return _region_holds(subject, setting.mirrored, z)[:, None]
        return kernel._convolve(subject, z)[:, None] >= subject.threshold(levels)[None]

    point_work = max(_point_work(subject, setting), len(levels))
    if setting.nodes is not None:
        value = nodes.level_set_score(
            inside, levels, None if pointwise else y, kernel, setting.nodes, reduced, point_work
        )
    else:
        method = _method(subject, y.shape[-1], setting, reduced)

        def at(level: Array) -> Array:
            return method.score(subject, level, y, kernel, setting.measure, reduced, setting.size)

        a_level = _work_a_level(subject, y.shape[-1], setting, reduced, len(y))
        value = (at(levels) if method.takes_all_levels else map_items(at, levels, a_level)).T
    if pointwise:
        hit = map_blocks(lambda y: inside(coordinates(y)), y, point_work)
        value = value - jnp.where(hit, density_weight_at(setting, y)[:, None], 0.0)
    return value


def divergence_work(law: Law, truth: Law, setting: Setting) -> int:
    kernel = setting.kernel
    return scan.work(sum(samples_for(one, kernel) * kernel._work(one) for one in (law, truth)))


def divergence(
    law: Law, truth: Law, levels: Float[Array, " L"], setting: Setting
) -> Float[Array, " L"]:
    kernel = setting.kernel
    if setting.nodes is not None:
        return nodes.level_set_divergence(law, truth, levels, kernel, setting.nodes)
    if isinstance(truth, Atoms):  # the definition: a mean of scores over its members
        ours, theirs = (
            score(one, levels, truth.points, setting, not is_step(kernel)) for one in (law, truth)
        )
        return (truth.shares[:, None] * (ours - theirs)).sum(0)
    if law.dim > 2:
        raise beyond_default_rule("this divergence")
    return map_items(
        lambda level: scan.divergence(law, truth, level, kernel, setting.measure, setting.size),
        levels,
        divergence_work(law, truth, setting),
    )
