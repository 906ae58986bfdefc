"""The sets {z : g(z) ≥ level} themselves: their outlines, their points and their probability."""

from jaxscore.level_sets._boundary import boundary
from jaxscore.level_sets._contains import contains
from jaxscore.level_sets._probability import level_for

__all__ = ["boundary", "contains", "level_for"]
