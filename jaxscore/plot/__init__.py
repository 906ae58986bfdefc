"""Plots of level sets, calibration, comparisons and backtests, which need the `plot` extra.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

# ruff: noqa: E402
from jaxscore.core.extras import imported

# This comes first so that a missing Matplotlib raises an error that says how to install it.
imported("matplotlib", "plot")

from jaxscore.plot._calibration import (
    pit_histogram,
    rank_histogram,
    reliability_diagram,
    spread_skill,
)
from jaxscore.plot._comparisons import difference_by_level, murphy_map, scores_by_group
from jaxscore.plot._copulas import copula
from jaxscore.plot._risk import covar
from jaxscore.plot._series import pool_weights
from jaxscore.plot._sets import level_sets, overlay, score_geometry, surface

__all__ = [
    "copula",
    "covar",
    "difference_by_level",
    "level_sets",
    "murphy_map",
    "overlay",
    "pit_histogram",
    "pool_weights",
    "rank_histogram",
    "reliability_diagram",
    "score_geometry",
    "scores_by_group",
    "spread_skill",
    "surface",
]
