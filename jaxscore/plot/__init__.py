"""Pictures of level sets, comparisons and backtests. It needs the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from jaxscore.plot._comparisons import difference_by_level, murphy_map
from jaxscore.plot._risk import covar
from jaxscore.plot._series import pool_weights
from jaxscore.plot._sets import level_sets, overlay, score_geometry, surface

__all__ = [
    "covar",
    "difference_by_level",
    "level_sets",
    "murphy_map",
    "overlay",
    "pool_weights",
    "score_geometry",
    "surface",
]
