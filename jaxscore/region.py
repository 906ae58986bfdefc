"""A set that the user defines, to be scored in place of a forecast's level set."""

from collections.abc import Callable

from jaxtyping import Array

from jaxscore.core.functions import call_on_points, require_callable
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, set_fields, static


@pytree
class Region:
    """A set of your own, which the level-set scores accept in place of a forecast.

    Given a forecast, those scores assess its level set {z : g(z) ≥ level}, where g is its CDF, its
    density or another convolution of it with a kernel. Given a `Region`, they assess the set A = {z
    : `contains`(z)}. See Theorem 2 of the paper.

    Args:
        contains: A function from points of shape `(..., d)` to booleans of shape `(...)`. In one
            variable it is applied elementwise. Reuse the same function object between calls,
            because each new one is compiled again.

    >>> above_one = js.Region(lambda z: z >= 1)
    >>> h = js.weights.Uniform(0, 4)
    >>> print(f"{js.cdf_level_set_score(above_one, 3, level=0.5, weight=h):.4f}")
    0.1250
    """

    contains: Callable[[Array], Array] = static()
    _elementwise: bool = static(shown=False)  # True if points have no axis of variables.

    def __init__(self, contains: Callable[[Array], Array]) -> None:
        require_callable(contains, "contains")
        set_fields(self, contains=contains, _elementwise=False)

    def _holds(self, z: Point) -> Array:
        """Return whether each point is in the set."""
        inside = call_on_points(self.contains, z, self._elementwise, "A Region's function")
        if inside.dtype != bool:
            raise TypeError(f"A Region's function must return booleans, not {inside.dtype}.")
        return inside
