"""Weight functions h, which say how much each part of the outcome space counts in a score.

A score that is an integral over z multiplies its integrand by h(z). Pass a weight as `weight=`.
"""

from jaxscore.weights._families import Density, Lebesgue, Normal, Uniform

__all__ = ["Density", "Lebesgue", "Normal", "Uniform"]
