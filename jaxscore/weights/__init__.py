"""Weights h: where in space a score looks.

A weight's arguments are scalars or one value a variable.
"""

from jaxscore.weights._families import Density, Lebesgue, Normal, Uniform

__all__ = ["Density", "Lebesgue", "Normal", "Uniform"]
