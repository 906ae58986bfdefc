"""A set, scored in place of a forecast's level set."""

from collections.abc import Callable

from jaxtyping import Array

from jaxscore.core.functions import call_on_points, require_callable
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, set_fields, static


@pytree
class Region:
    """A set A of your own, which the level-set scores take in place of {g ≥ level}.

    See Theorem 2 of the paper.

    Args:
        contains: It maps `(..., d)` to booleans `(...)`, and is elementwise in one variable. Reuse
            one function object, since each new one is compiled anew.

    >>> above_one = js.Region(lambda z: z >= 1)
    >>> h = js.weights.Uniform(0, 4)
    >>> print(f"{js.cdf_level_set_score(above_one, 3, level=0.5, weight=h):.4f}")
    0.1250
    """

    contains: Callable[[Array], Array] = static()
    _elementwise: bool = static(shown=False)

    def __init__(self, contains: Callable[[Array], Array]) -> None:
        require_callable(contains, "contains")
        set_fields(self, contains=contains, _elementwise=False)

    def _holds(self, z: Point) -> Array:
        inside = call_on_points(self.contains, z, self._elementwise, "A Region's function")
        if inside.dtype != bool:
            raise TypeError(f"A Region's function must return booleans, not {inside.dtype}.")
        return inside
