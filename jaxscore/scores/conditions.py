"""What a problem may have, for the table of methods to choose by."""

from jaxscore.core.platforms import on_accelerator
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.histogram import HistogramLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.integration import lattice as lattices
from jaxscore.integration.cholesky import Factors
from jaxscore.integration.composite import is_pool
from jaxscore.integration.ensembles.crps import MOST_UNROLLED
from jaxscore.integration.l2 import closed_forms, pairs, wide_box
from jaxscore.integration.level_sets import staircase as staircases
from jaxscore.integration.problem import Cases, Kind, Problem
from jaxscore.kernels import Dirac, Gaussian

_MOST_ALONG_CURVES = 1024
_MANY_OBSERVATIONS = 32  # from here a band's curves are traced once for them all


def cases(p: Problem) -> bool:
    return isinstance(p.cases, Cases)


def factors(p: Problem) -> bool:
    return isinstance(p.cases, Factors)


def few_equal_members(p: Problem) -> bool:
    """Of one variable, on a CPU: an accelerator fuses the general form."""
    equal = p.cases.weights is None and not p.options.omit_nan
    counted = rising_line(p) and (p.options.pooled or p.options.kind is Kind.PROBABILITY)
    return equal and counted and p.cases.members.shape[1] <= MOST_UNROLLED and not on_accelerator()


def rising_line(p: Problem) -> bool:
    return p.dim == 1 and p.kernel._is_monotone


def ellipses(p: Problem) -> bool:
    return isinstance(p.law, EllipticalLaw) and p.kernel._is_pointwise


def copula(p: Problem) -> bool:
    """The CDF of a continuous pair, with too few observations to repay a set of draws."""
    known = isinstance(p.law, EllipticalLaw | JointLaw) and p.dim == 2 and not p.law.has_atoms
    return known and p.kernel._is_step and p.options.observations <= _MOST_ALONG_CURVES


def nodes(p: Problem) -> bool:
    return p.nodes is not None


def band(p: Problem) -> bool:
    return p.is_banded


def many_moments(p: Problem) -> bool:
    return p.dim > 2 and bool(p.kernel._order)


def many_variables(p: Problem) -> bool:
    return p.dim > 2 and p.region is None


def members(p: Problem) -> bool:
    return isinstance(p.law, DiscreteLaw)


def bins(p: Problem) -> bool:
    return isinstance(p.law, HistogramLaw) and p.options.budget is None


def lattice(p: Problem) -> bool:
    return product_cdf(p) and lattices.covers(p.law)


def product_cdf(p: Problem) -> bool:
    """The Heaviside kernel and a product weight, with no nodes."""
    return p.kernel._is_step and not nodes(p) and p.is_separable and p.region is None


def plain_crps_form(p: Problem) -> bool:
    return product_cdf(p) and not (p.options.event_shape or p.options.reduced)


def mcrps_form(p: Problem) -> bool:
    return product_cdf(p) and p.dim > 1 and not p.options.reduced and p.own_weight is None


def _no_weight(p: Problem) -> bool:
    return not nodes(p) and p.options.budget is None and p.measure.is_flat


def own_crps(p: Problem) -> bool:
    return p.kernel._is_step and _no_weight(p) and p.law.crps is not None


def only_a_cdf(p: Problem) -> bool:
    smooth = isinstance(p.law, UnivariateLaw) and not p.law.has_breaks
    return smooth and p.kernel._is_step and _no_weight(p)


def closed_form(p: Problem) -> bool:
    """For a distance between two laws in the plane, quadrature cancels less."""
    known = (p.kernel._is_step or _bump(p)) and (p.truth is None or p.dim > 2)
    return known and _no_weight(p) and all(map(closed_forms.is_normal, p.laws))


def _bump(p: Problem) -> bool:
    return isinstance(p.kernel, Dirac | Gaussian)


def normals_in_a_box(p: Problem) -> bool:
    """Many bivariate ones, on a CPU: an accelerator's host would wait for the choice of form."""
    many = p.options.forecasts >= wide_box.FEWEST_FORECASTS and p.options.budget is None
    normal = isinstance(p.law, NormalLaw) and p.dim == 2
    return many and normal and p.measure.is_box and not on_accelerator()


def pool(p: Problem) -> bool:
    return (p.truth is None or p.dim > 2) and any(map(is_pool, p.laws))


def members_to_compare(p: Problem) -> bool:
    if p.levels is not None or p.truth is None:
        return isinstance(p.truth, DiscreteLaw)
    return (members(p) or isinstance(p.truth, DiscreteLaw)) and pairs.covers(p)


def no_better_method(p: Problem) -> bool:
    """A law in more than two variables with no exact method, and no draws that would serve."""

    def of_law(one: Problem) -> bool:
        if p.levels is not None and members(one) and p.is_separable:
            return band(p) and p.kernel._is_monotone and not lattice(one)
        drawn = _bump(p) if p.levels is not None else p.kernel._is_pointwise or pairs.covers(p)
        return one.law.lacks_draws or not drawn

    return not nodes(p) and p.dim > 2 and any(of_law(p.replace(law=law)) for law in p.laws)


def quantile(p: Problem) -> bool:
    return product_cdf(p) and p.dim == 1 and not band(p)


def staircase(p: Problem) -> bool:
    discrete = members(p) or (p.dim == 2 and lattices.is_discrete(p.law))
    return product_cdf(p) and discrete and staircases.is_affordable(p) and not band(p)


def sampled_columns(p: Problem) -> bool:
    return p.dim > 2 and members(p) and p.is_separable and not band(p)


def curve(p: Problem) -> bool:
    rising = p.dim == 2 and p.region is None and p.kernel._is_monotone and p.is_separable
    return rising and (not band(p) or p.options.observations >= _MANY_OBSERVATIONS)


def columns(p: Problem) -> bool:
    return p.is_separable and p.dim <= (1 if p.region is None else 2)


def ellipse(p: Problem) -> bool:
    return isinstance(p.law, NormalLaw) and p.is_separable and _bump(p)
