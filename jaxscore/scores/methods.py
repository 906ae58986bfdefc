"""The one table of methods. The first that covers a problem computes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array

from jaxscore.core.batches import map_items
from jaxscore.core.points import scratch_factor
from jaxscore.forecasts.sampled import SCORE_DRAWS
from jaxscore.integration import (
    cholesky,
    composite,
    events,
    lattice,
    moments,
    nodes,
    pointwise,
    transforms,
)
from jaxscore.integration.ensembles import crps, energy, mcrps, variogram, variogram_of_laws
from jaxscore.integration.l2 import (
    bins,
    closed_forms,
    draws,
    orthants,
    pairs,
    quadrature,
    quantile_panels,
    wide_box,
)
from jaxscore.integration.level_sets import arcs, bands, columns, ellipse, scan, staircase
from jaxscore.integration.level_sets import draws as from_g
from jaxscore.integration.level_sets.chords import on_shape
from jaxscore.integration.problem import Kind, Problem
from jaxscore.scores import conditions as has
from jaxscore.scores import derivatives
from jaxscore.scores.derivatives import in_a_band, of_draws, on_nodes
from jaxscore.scores.setting import with_default_nodes

Score: TypeAlias = Callable[[Problem], Array]

L2, DISTANCE = Kind.L2, Kind.L2_DISTANCE
SET, DIVERGENCE = Kind.LEVEL_SET, Kind.LEVEL_SET_DIVERGENCE
ENERGY, VARIOGRAM, PROJECTED, LOG = Kind.ENERGY, Kind.VARIOGRAM, Kind.PROJECTED, Kind.LOG
INTERVAL, QUANTILES, COVERAGE = Kind.INTERVAL, Kind.QUANTILES, Kind.COVERAGE
PROBABILITY, PIT = Kind.PROBABILITY, Kind.PIT

# The most variables in which sampling is of any use; docs/accuracy.md has the errors.
_FOR_DRAWS = 48
_FOR_CORNERS = 12  # partial moments and nodes from h, which rest on a corner that few draws reach
FEWEST_ROUGH = 5  # variables in which any method can err by more than 5%


class Method(NamedTuple):
    """One way to compute scores of one forecast, with all its observations."""

    name: str
    scores: Mapping[Kind, Score]
    covers: Sequence[Callable[[Problem], Any]]  # conditions, which must all hold
    scratch: Callable[[Problem], float]  # the numbers that it holds in an intermediate
    derivatives: Callable[[Problem], Problem] = derivatives.all_of_them  # refuses the others
    most_variables: float = math.inf
    rough_from: Callable[[Problem], float] = lambda _: math.inf  # variables; see `_rough_draws`


def choose(p: Problem) -> Method:
    """The first method in the table that covers the problem."""
    covering = (method for method in METHODS if _covers(method, p))
    if (method := next(covering, None)) and p.dim <= method.most_variables:
        return method
    raise ValueError(
        f"No method gives this {p.options.kind.value} usefully in {p.dim:,} variables. Score pairs "
        "of them with js.marginal, or use js.energy_score. For the paper's estimator, which a "
        "Region needs beyond one or two variables, pass a weight of finite mass and "
        "rule=js.rules.Sobol(key, size)."
    )


def covers_cases(p: Problem) -> bool:
    """Return whether a method scores the problem's `cases` all at once, which needs no law."""
    return any(_covers(method, p) for method in FOR_CASES)


def _covers(method: Method, p: Problem) -> bool:
    return _kind(p) in method.scores and all(holds(p) for holds in method.covers)


def solve(p: Problem, method: Method | None = None) -> Array:
    """The result for one forecast, by its method."""
    score = (method or choose(p)).scores[_kind(p)]
    if p.y is None or not p.kernel._is_pointwise or p.options.kind in (LOG, PIT):
        return score(p)
    return score(p.replace(y=None) if p.options.kind is L2 else p) + pointwise.term_at_y(p)


def _kind(p: Problem) -> Kind:
    """The quadratic score is ∫ f² h, and a term at y."""
    return DISTANCE if p.options.kind is L2 and p.kernel._is_pointwise else p.options.kind


def _transform(name: str, score: Score, covers: Any, scratch: Any) -> Method:
    return Method(name, {PIT: score}, covers, scratch, derivatives.of_a_diagnostic)


def _by_level(name: str, scores: Mapping[Kind, Score], covers: Any, scratch: Any) -> Method:
    """A level-set method from functions of one level or one band."""

    def for_all(score: Score, p: Problem) -> Array:
        p = p.tabulated()
        return map_items(lambda one: score(p.replace(levels=one)), p.levels, scratch(p)).T

    scores = {kind: partial(for_all, score) for kind, score in scores.items()}
    return Method(name, scores, covers, scratch, derivatives.along_a_curve)


def _each_y(numbers: int | Callable[[Problem], int], least: int = 1) -> Callable[[Problem], int]:
    """Scratch for each observation: a count, or else that many numbers for each of the law's."""

    def scratch(p: Problem) -> int:
        each = numbers(p) if callable(numbers) else numbers * p.law.size
        return each * max(p.options.observations, least)

    return scratch


def _rough_draws(p: Problem) -> float:
    """Return the fewest variables in which an L² score from draws can err by more than 5%."""
    if p.kernel._is_monotone:
        return FEWEST_ROUGH if p.kernel._order else 11
    return math.inf if p.kernel._is_pointwise else 25


def _rough_nodes(p: Problem) -> float:
    """Return the same for a score that is estimated on fixed points of the weight."""
    return 9


def _squared_size(p: Problem) -> int:
    return p.law.size**2


def _as_a_score(p: Problem) -> Problem:
    """A mean of scores has the derivatives that they have."""
    return choose(composite.score_problem(p, p.law)).derivatives(p)


def _rough_mean(p: Problem) -> float:
    scores = (composite.score_problem(p, law) for law in p.laws)
    return min(choose(score).rough_from(score) for score in scores)


def _on_default_nodes(score: Score, p: Problem) -> Array:
    return score(with_default_nodes(p))


_NODES: dict[Kind, Score] = {L2: nodes.l2_score, DISTANCE: nodes.l2_distance}
_NODES |= {SET: nodes.level_set_score, DIVERGENCE: nodes.level_set_divergence}
_DEFAULT = {kind: partial(_on_default_nodes, score) for kind, score in _NODES.items()}
_MEANS = dict.fromkeys((DISTANCE, DIVERGENCE), partial(composite.mean_over_members, solve))
_POOLS = dict.fromkeys((L2, DISTANCE), partial(composite.of_pool, solve))
_OF_CASES = {ENERGY: energy.of_cases, VARIOGRAM: variogram.of_cases}
_OF_QUANTILES = {INTERVAL: pointwise.interval_terms, QUANTILES: pointwise.quantile_scores}
_OF_QUANTILES |= {COVERAGE: pointwise.coverage_terms}
_COUNTS = {PROBABILITY: events.probability_of_cases, PIT: events.rank_of_cases}
_MOMENTS = {Kind.DAWID_SEBASTIANI: moments.dawid_sebastiani_score}
_MOMENTS |= {Kind.SPREAD: moments.spread_and_error}
_CLOSED = {L2: closed_forms.score, DISTANCE: closed_forms.distance}
_MEMBERS = {L2: pairs.score, DISTANCE: pairs.squared_norm}
_DRAWS = {L2: draws.score, DISTANCE: draws.distance}
_FROM_G = {SET: from_g.score, DIVERGENCE: from_g.divergence}
_BANDS = {SET: bands.score, DIVERGENCE: bands.divergence}
_COLUMNS = {SET: partial(on_shape, columns.score)}
_SCANS: dict[Kind, Score] = {SET: partial(on_shape, scan.score), DIVERGENCE: scan.divergence}
_SCANS = {kind: partial(arcs.with_shape_derivative, score) for kind, score in _SCANS.items()}
_SAMPLED = _each_y(lambda p: SCORE_DRAWS * p.law.size * scratch_factor(p.dim))
_KENDALL = _each_y(transforms.KENDALL_WORK // 4)
_TILES, _LARGE = _each_y(quadrature.tile_work), _each_y(lambda p: 2**12, least=2**8)

# A method that is given a problem's `cases` scores them all at once, and masks the bad ones.
FOR_CASES = [
    Method("ranks of members", {L2: crps.score}, [has.cases, has.plain_crps_form], pairs.work),
    Method("masses above members", {L2: mcrps.of_cases}, [has.cases, has.mcrps_form], pairs.work),
    Method("blocks of ensembles", _OF_CASES, [has.cases], pairs.work),
    Method("counts of members", _COUNTS, [has.cases, has.few_equal_members], _each_y(1)),
    Method("triangular solves", {LOG: cholesky.log_score}, [has.factors], _each_y(1)),
]
METHODS = [
    *FOR_CASES,
    # Scores with no integral over z
    Method("density", {LOG: pointwise.log_score}, [], _each_y(1)),
    Method("quantiles", _OF_QUANTILES, [], _each_y(1)),
    Method("projections", {PROJECTED: pointwise.projected_quantile_score}, [], pointwise.work),
    Method("distances of members", {ENERGY: energy.of_members}, [has.members], pairs.work),
    Method("distances of draws", {ENERGY: energy.of_draws}, [], _SAMPLED),
    Method(
        "table of differences",
        {VARIOGRAM: variogram_of_laws.against_many},
        [],
        variogram_of_laws.work,
    ),
    Method("moments", _MOMENTS, [], moments.work),
    Method("CDF", {PROBABILITY: events.probability}, [], _each_y(lambda p: p.law.work(0))),
    # The probability integral transform
    _transform("CDF's two ends", transforms.on_the_line, [has.rising_line], _each_y(1)),
    _transform("pooled members", transforms.of_members, [has.members], _each_y(_squared_size)),
    _transform("Mahalanobis distance", transforms.of_ellipse, [has.ellipses], _each_y(16)),
    _transform("Kendall's function", transforms.of_copula, [has.copula], _KENDALL),
    _transform("draws of g", transforms.of_draws, [], lambda p: transforms.DRAWS),
    # The paper's estimator
    Method("nodes", _NODES, [has.nodes], nodes.scratch, on_nodes),
    Method(
        "default nodes",
        _DEFAULT,
        [has.no_better_method],
        _LARGE,
        on_nodes,
        _FOR_CORNERS,
        _rough_nodes,
    ),
    # Reductions to other problems
    Method(
        "mean over members",
        _MEANS,
        [has.members_to_compare],
        _LARGE,
        _as_a_score,
        rough_from=_rough_mean,
    ),
    Method(
        "parts of a pool",
        _POOLS,
        [has.pool, pairs.covers],
        _LARGE,
        of_draws,
        rough_from=_rough_draws,
    ),
    # L² scores
    Method("the family's CRPS", {L2: closed_forms.own_crps}, [has.own_crps], closed_forms.own_work),
    Method("closed forms", _CLOSED, [has.closed_form], closed_forms.work),
    Method("bins", {L2: bins.score}, [has.bins, has.product_cdf], _each_y(8)),
    Method("pairs of members", _MEMBERS, [has.members, pairs.covers], pairs.work),
    Method(
        "moments of draws", _DRAWS, [has.many_moments], _LARGE, of_draws, _FOR_CORNERS, _rough_draws
    ),
    Method(
        "pairs of draws", _DRAWS, [has.many_variables], _LARGE, of_draws, _FOR_DRAWS, _rough_draws
    ),
    Method("lattice", {L2: lattice.l2_score}, [has.lattice], _TILES),
    Method("orthants", {L2: orthants.score}, [orthants.covers], _TILES),
    Method(
        "between quantiles", {L2: quantile_panels.score}, [has.only_a_cdf], quantile_panels.work
    ),
    Method("wide box", {L2: wide_box.score}, [has.product_cdf, has.normals_in_a_box], _TILES),
    Method("tiles", {L2: quadrature.score, DISTANCE: quadrature.distance}, [], _TILES),
    # Level sets: exact, sampled, along the curve, and by scanning lines
    _by_level("quantile", {SET: staircase.quantile_score}, [has.quantile], _each_y(1)),
    _by_level("staircase", {SET: staircase.score}, [has.staircase], _each_y(staircase.cell_count)),
    _by_level("lattice of levels", {SET: lattice.level_set_score}, [has.lattice], lattice.work),
    _by_level("sampled columns", _COLUMNS, [has.sampled_columns], _LARGE)._replace(
        derivatives=in_a_band, most_variables=_FOR_CORNERS, rough_from=_rough_nodes
    ),
    Method("draws from g", _FROM_G, [has.many_variables], _LARGE, in_a_band, _FOR_DRAWS),
    Method("curve", {SET: arcs.score}, [has.curve], arcs.work, derivatives.along_a_curve),
    _by_level("band", _BANDS, [has.band], _each_y(bands.work)),
    _by_level("columns", _COLUMNS, [has.columns], scan.line_work),
    _by_level("ellipse", {SET: ellipse.score}, [has.ellipse], _each_y(ellipse.WORK)),
    _by_level("scan", _SCANS, [], _each_y(scan.work))._replace(most_variables=2),
]
