"""Choosing how to compute the L² score or divergence of one forecast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import coordinates
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.core.derivatives import once_differentiable
from jaxscore.forecasts.blend import Blend
from jaxscore.forecasts.ensemble import Atoms, Ensemble, point_mass
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.student import StudentLaw
from jaxscore.integration import lattice, nodes
from jaxscore.integration.ensembles import pair_sums
from jaxscore.integration.frame import is_step
from jaxscore.integration.integrand import l2_integrand
from jaxscore.integration.l2 import closed_forms, draws, orthants, pairs, quadrature
from jaxscore.integration.tabulated import prepared
from jaxscore.kernels import Dirac, Gaussian
from jaxscore.scores.setting import Setting, density_weight_at
from jaxscore.weights._measures import Product


def _needs_default_nodes(law: Law, setting: Setting) -> bool:
    """Whether this is a law in many variables that has no better method."""
    if setting.nodes is not None or law.dim <= 2:
        return False
    paired = isinstance(setting.kernel, Dirac) or pairs.covers(
        setting.kernel, setting.measure, law.dim
    )
    return not (paired and law.has_draws)


def arranged(
    laws: list[Law], y: Any, setting: Setting, dtype: Any
) -> tuple[Setting, list[Law], Any]:
    """The inputs with any default nodes, refusing each derivative that would be wrong."""
    setting.require_plane_for_quadrature(laws)
    if any(_needs_default_nodes(law, setting) for law in laws):
        setting, laws = setting.with_default_nodes(laws, dtype)
    if setting.nodes is not None:
        return setting.guarded(laws, y)
    setting, laws = setting.guarded_draws(laws)
    drawn = laws[0].dim > 2 and not all(isinstance(law, Atoms) for law in laws)
    if drawn and is_step(setting.kernel):
        laws, y, measure = once_differentiable(
            (laws, y, setting.measure),
            "In more than two variables the default MCRPS is a mean over draws, with kinks that "
            "hide its second derivative. Pass rule=js.rules.Sobol(key, size) for one.",
        )
        setting = setting._replace(measure=measure)
    return setting, laws, y


def _is_plain(setting: Setting) -> bool:
    return bool(setting.nodes is None and setting.size is None and setting.measure.is_flat)


def is_ensemble_crps(forecast: Any, setting: Setting, reduced: bool) -> bool:
    exact = setting.nodes is None and isinstance(setting.measure, Product) and not reduced
    return exact and is_step(setting.kernel) and isinstance(forecast, Ensemble)


def has_closed_form(law: Law, setting: Setting) -> bool:
    return _is_plain(setting) and closed_forms.is_normal(law)


def _is_plain_student_crps(law: Law, setting: Setting) -> bool:
    return _is_plain(setting) and is_step(setting.kernel) and isinstance(law, StudentLaw)


def work(law: Law, setting: Setting, count: int) -> int:
    """The numbers in an intermediate when one forecast meets `count` observations."""
    if setting.nodes is not None:
        return int(len(setting.nodes.z) * max(setting.kernel._work(law), count))
    exact = isinstance(law, Atoms) and pairs.covers(setting.kernel, setting.measure, law.dim)
    if exact:
        return max(pair_sums.work(law.size), law.size * count)
    if has_closed_form(law, setting) or _is_plain_student_crps(law, setting):
        return law.size * (law.size + count)
    if law.dim > 2:
        return 2 * draws.COUNT * law.size
    return quadrature.tile_work(law, setting.kernel) * count


def score(
    law: Law, y: Float[Array, "T d"], setting: Setting, reduced: bool, fair: bool = False
) -> Float[Array, " T"]:
    kernel, measure = setting.kernel, setting.measure
    if isinstance(kernel, Dirac):
        at_y = map_blocks(lambda y: kernel._convolve(law, coordinates(y)), y, law.size)
        return squared_norm(law, setting) - 2 * at_y * density_weight_at(setting, y)
    if setting.nodes is not None:
        return nodes.l2_score(prepared(law, kernel), y, kernel, setting.nodes, reduced, fair)
    if has_closed_form(law, setting):
        if is_step(kernel):
            return closed_forms.crps(law, y)
        return closed_forms.gaussian_score(law, y, kernel, reduced)
    if isinstance(law, StudentLaw) and _is_plain_student_crps(law, setting):
        return closed_forms.student_crps(law, y)
    if pairs.covers(kernel, measure, law.dim):
        if isinstance(law, Atoms):
            return pairs.score(law, y, kernel, measure, reduced, fair)
        if isinstance(law, Blend) and law.atoms is not None:
            return _pooled(lambda part: score(part, y, setting, reduced), law, law.atoms, setting)
    if law.dim > 2:
        return draws.score(law, y, kernel, measure, reduced)
    if is_step(kernel) and isinstance(measure, Product) and lattice.covers(law):
        return lattice.score(law, y, measure, lambda g: (g**2, l2_integrand(g, 1.0, reduced)))
    law, many = prepared(law, kernel), len(y) >= orthants.LEAST_OBSERVATIONS
    if many and setting.size is None and orthants.covers(law, kernel, measure):
        return orthants.score(law, y, kernel, measure, reduced)

    def one(y: Array) -> Array:
        return quadrature.squared_distance(
            law, point_mass(y), kernel, measure, setting.size, reduced=reduced, fair=fair
        )

    return map_items(one, y, quadrature.tile_work(law, kernel))


def squared_norm(law: Law, setting: Setting) -> Array:
    """∫ g² h."""
    if setting.nodes is not None:
        return nodes.squared_distance(law, None, setting.kernel, setting.nodes)
    if has_closed_form(law, setting):
        return closed_forms.overlap(law, law, setting.kernel)
    if pairs.covers(setting.kernel, setting.measure, law.dim):
        if isinstance(law, Atoms):
            return pairs.squared_norm(law, setting.kernel, setting.measure)
        if isinstance(law, Blend) and law.atoms is not None:
            return _pooled(partial(squared_norm, setting=setting), law, law.atoms, setting)
    if law.dim > 2:
        return draws.squared_norm(law, setting.kernel, setting.measure)
    law = prepared(law, setting.kernel)
    return quadrature.squared_distance(law, None, setting.kernel, setting.measure, setting.size)


def _pooled(fn: Callable[[Law], Array], law: Blend, atoms: Atoms, setting: Setting) -> Array:
    """A squared distance from a pool of two is their mean one, less part of their divergence."""
    (share, smooth), rest = law.continuous_part(), atoms.weights.sum()
    return share * fn(smooth) + rest * fn(atoms) - share * rest * divergence(smooth, atoms, setting)


def divergence(law: Law, truth: Law, setting: Setting) -> Array:
    """∫ (g − g*)² h."""
    kernel: Any = setting.kernel
    if setting.nodes is not None:
        return nodes.squared_distance(
            prepared(law, kernel), prepared(truth, kernel), kernel, setting.nodes
        )
    if pairs.covers(kernel, setting.measure, law.dim):
        for forecast, atoms in ((law, truth), (truth, law)):
            if isinstance(atoms, Atoms):  # the definition: a mean of scores over its members
                scores = [score(one, atoms.points, setting, False) for one in (forecast, atoms)]
                return jnp.sum(atoms.shares * (scores[0] - scores[1]))
    closed = has_closed_form(law, setting) and has_closed_form(truth, setting)
    if closed and law.dim > 2 and isinstance(kernel, Dirac | Gaussian):
        own, shared, true = (
            closed_forms.overlap(a, b, kernel)
            for a, b in ((law, law), (law, truth), (truth, truth))
        )
        return own - 2 * shared + true
    if law.dim > 2:
        return _drawn_divergence(law, truth, setting)
    law, truth = prepared(law, kernel), prepared(truth, kernel)
    return quadrature.squared_distance(law, truth, kernel, setting.measure, setting.size)


def _drawn_divergence(law: Law, truth: Law, setting: Setting) -> Array:
    for one, other in ((law, truth), (truth, law)):
        if isinstance(one, Blend) and one.atoms is not None:
            return _pooled(
                partial(divergence, truth=other, setting=setting), one, one.atoms, setting
            )
    return draws.divergence(law, truth, setting.kernel, setting.measure)
