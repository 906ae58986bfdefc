"""The methods for the level-set scores. The first row that applies computes the score.

Each row names the file that holds its condition, its code and its memory. `formula.py` states what
all of them compute, and `engine/problem.py` explains the fields of a row.
"""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array

from jaxscore.engine.level_sets import (
    arcs,
    bands,
    columns,
    draws,
    ellipse,
    lattice,
    lpm_rays,
    on_nodes,
    rays,
    scan,
    staircase,
)
from jaxscore.engine.level_sets.chords import on_shape
from jaxscore.engine.level_sets.guards import along_a_curve, along_rays, in_a_band
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import Method, always
from jaxscore.engine.quadrature import nodes, over_members
from jaxscore.engine.quadrature.problem import MOST_FOR_CORNERS, MOST_FOR_DRAWS, large_scratch
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.runtime.batches import map_items


def _by_level(method: Method) -> Method:
    """Return a method for all the levels, from one that takes a single level or band."""

    def for_all(function: Callable[..., Array], problem: LevelSetProblem) -> Array:
        problem = problem.tabulated()
        levels, scratch = problem.levels, method.scratch(problem)
        return map_items(lambda one: function(problem.replace(levels=one)), levels, scratch).T

    score, divergence = (fn and partial(for_all, fn) for fn in (method.score, method.divergence))
    return method._replace(score=score, divergence=divergence)


_Exact = partial(Method, guard=along_a_curve)
_Sampled = partial(
    Method, scratch=large_scratch, most_variables=MOST_FOR_CORNERS, rough_from=nodes.rough_from
)
_Rays = partial(
    Method,
    scratch=rays.scratch,
    guard=along_rays,
    most_variables=rays.MOST_VARIABLES,
    rough_from=rays.rough_from,
)
_columns = partial(on_shape, columns.score)
_scan = partial(arcs.with_shape_derivative, partial(on_shape, scan.score))
_scan_divergence = partial(arcs.with_shape_derivative, scan.divergence)

METHODS = (
    # The call's rule gives or draws the nodes
    Method(
        "nodes",
        nodes.are_given,
        on_nodes.score,
        on_nodes.scratch,
        on_nodes.divergence,
        on_nodes.guard,
    ),
    # One CDF level of a continuous law in more than two variables, with many observations
    _by_level(_Rays("shared rays", rays.can_share, rays.shared_score)),
    # The same with few observations, or in many variables
    _by_level(_Rays("rays", rays.covers, rays.score, divergence=rays.divergence)),
    # One LPM level of a continuous law in nine or more variables, with few observations
    _by_level(_Sampled("LPM rays", lpm_rays.covers, lpm_rays.score, guard=in_a_band)),
    # More than two variables, where no row below applies
    _Sampled(
        "default nodes",
        on_nodes.needs_default_nodes,
        nodes.by_default(on_nodes.score),
        divergence=nodes.by_default(on_nodes.divergence),
        guard=on_nodes.guard,
    ),
    # A divergence from an ensemble
    over_members.method(lambda problem: isinstance(problem.truth, DiscreteLaw)),
    # One CDF level in one variable
    _by_level(_Exact("quantile", staircase.is_half_line, staircase.quantile_score)),
    # One CDF level of an ensemble, or of a copula between two
    _by_level(_Exact("staircase", staircase.covers, staircase.score, staircase.scratch)),
    # The same for a band of levels
    _by_level(_Exact("lattice of levels", lattice.covers, lattice.score, lattice.scratch)),
    # Any other single level of an ensemble, in more than two variables
    _by_level(_Sampled("sampled columns", columns.covers_sampled, _columns, guard=in_a_band)),
    # A density in more than two variables
    Method(
        "draws from g",
        draws.covers,
        draws.score,
        large_scratch,
        draws.divergence,
        in_a_band,
        most_variables=MOST_FOR_DRAWS,
    ),
    # A CDF or LPM in two variables; a band only with 32 or more observations per forecast
    _Exact("curve", arcs.covers, arcs.score, arcs.scratch),
    # Any other band
    _by_level(_Exact("band", bands.covers, bands.score, bands.scratch, bands.divergence)),
    # Any other set in one variable, or a Region in two
    _by_level(_Exact("columns", columns.covers, _columns, scan.line_work)),
    # The density of a bivariate normal
    _by_level(_Exact("ellipse", ellipse.covers, ellipse.score, ellipse.scratch)),
    # Everything else in one or two variables
    _by_level(_Exact("scan", always, _scan, scan.scratch, _scan_divergence, most_variables=2)),
)
