"""The level sets of a forecast: their outlines, the points in them, and their probability.

A level set is {z : g(z) ≥ level}, where g = f ∗ w is the forecast's density f convolved with a
kernel w. The `Dirac` kernel makes g the density, `Heaviside` makes it the cumulative distribution
function (CDF), and `Ramp` makes it a lower partial moment (LPM).
"""

from jaxscore.level_sets._boundary import boundary
from jaxscore.level_sets._contains import contains
from jaxscore.level_sets._probability import level_for

__all__ = ["boundary", "contains", "level_for"]
