"""Weights h: where in space a score looks."""

from jaxscore.weights._families import Density, Lebesgue, Normal, Uniform

__all__ = ["Density", "Lebesgue", "Normal", "Uniform"]
