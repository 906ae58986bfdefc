"""Choosing how to compute the L² score or divergence of one forecast."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import coordinates
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.blend import Blend
from jaxscore.forecasts.ensemble import Atoms, point_mass
from jaxscore.forecasts.law import Law
from jaxscore.integration import nodes
from jaxscore.integration.frame import is_step
from jaxscore.integration.l2 import closed_forms, orthants, pairs, quadrature
from jaxscore.kernels import Dirac, Gaussian, Ramp
from jaxscore.scores.setting import Setting, beyond_default_rule, density_weight_at
from jaxscore.weights._measures import Product


def needs_default_nodes(law: Law, setting: Setting) -> bool:
    """Whether this is an ensemble in many variables that has no exact method."""
    return (
        setting.nodes is None
        and isinstance(law, Atoms)
        and law.dim > 2
        and not isinstance(setting.kernel, Dirac)
        and not pairs.covers(setting.kernel, setting.measure, law.dim)
    )


def _has_closed_form(law: Law, setting: Setting) -> bool:
    plain = setting.nodes is None and setting.size is None and setting.measure.is_flat
    return bool(plain and closed_forms.is_normal(law))


def work(law: Law, setting: Setting, count: int) -> int:
    """The numbers in an intermediate when one forecast meets `count` observations."""
    if setting.nodes is not None:
        return int(len(setting.nodes.z) * max(setting.kernel._work(law), count))
    exact = isinstance(law, Atoms) and pairs.covers(setting.kernel, setting.measure, law.dim)
    if exact or _has_closed_form(law, setting):
        return law.size * (law.size + count)
    return quadrature.tile_work(law, setting.kernel) * count


def score(
    law: Law, y: Float[Array, "T d"], setting: Setting, reduced: bool, fair: bool = False
) -> Float[Array, " T"]:
    kernel, measure = setting.kernel, setting.measure
    if isinstance(kernel, Dirac):
        at_y = map_blocks(lambda y: kernel._convolve(law, coordinates(y)), y, law.size)
        return _squared_norm(law, setting) - 2 * at_y * density_weight_at(setting, y)
    if setting.nodes is not None:
        return nodes.l2_score(law, y, kernel, setting.nodes, reduced, fair)
    if _has_closed_form(law, setting):
        if is_step(kernel):
            return closed_forms.crps(law, y)
        return closed_forms.gaussian_score(law, y, kernel, reduced)
    if pairs.covers(kernel, measure, law.dim):
        if isinstance(law, Atoms):
            return pairs.score(law, y, kernel, measure, reduced, fair)
        if isinstance(law, Blend) and law.atoms is not None:
            return _part_ensemble_score(law, law.atoms, y, setting, reduced)
    _require_plane(law)
    tabulate = isinstance(kernel, Ramp) and isinstance(measure, Product) and setting.size is None
    if tabulate and len(y) >= orthants.LEAST_OBSERVATIONS:
        return orthants.score(law, y, kernel, measure, reduced)

    def one(y: Array) -> Array:
        return quadrature.squared_distance(
            law, point_mass(y), kernel, measure, setting.size, reduced=reduced, fair=fair
        )

    return map_items(one, y, quadrature.tile_work(law, kernel))


def _require_plane(law: Law) -> None:
    if law.dim > 2:
        raise beyond_default_rule("this forecast and weight")


def _squared_norm(law: Law, setting: Setting) -> Array:
    """∫ g² h."""
    if setting.nodes is not None:
        return nodes.squared_distance(law, None, setting.kernel, setting.nodes)
    if _has_closed_form(law, setting):
        return closed_forms.overlap(law, law, setting.kernel)
    _require_plane(law)
    return quadrature.squared_distance(law, None, setting.kernel, setting.measure, setting.size)


def _part_ensemble_score(
    law: Blend, atoms: Atoms, y: Array, setting: Setting, reduced: bool
) -> Array:
    """A pool of two scores the mean of their scores, less a multiple of their divergence."""
    share, smooth = law.continuous_part()
    rest = atoms.weights.sum()
    mean = share * score(smooth, y, setting, reduced) + rest * score(atoms, y, setting, reduced)
    return mean - share * rest * divergence(smooth, atoms, setting)


def divergence(law: Law, truth: Law, setting: Setting) -> Array:
    """∫ (g − g*)² h."""
    kernel: Any = setting.kernel
    if setting.nodes is not None:
        return nodes.squared_distance(law, truth, kernel, setting.nodes)
    if pairs.covers(kernel, setting.measure, law.dim):
        for forecast, atoms in ((law, truth), (truth, law)):
            if isinstance(atoms, Atoms):  # the definition: a mean of scores over its members
                scores = [score(one, atoms.points, setting, False) for one in (forecast, atoms)]
                return jnp.sum(atoms.shares * (scores[0] - scores[1]))
    closed = _has_closed_form(law, setting) and _has_closed_form(truth, setting)
    if closed and law.dim > 2 and isinstance(kernel, Dirac | Gaussian):
        own, shared, true = (
            closed_forms.overlap(a, b, kernel)
            for a, b in ((law, law), (law, truth), (truth, truth))
        )
        return own - 2 * shared + true
    _require_plane(law)
    return quadrature.squared_distance(law, truth, kernel, setting.measure, setting.size)
