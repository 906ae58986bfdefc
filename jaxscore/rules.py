"""Rules: how an integral is taken. The default, `None`, is a closed form or quadrature."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, whole_number
from jaxscore.core.pytree import pytree, set_fields, static
from jaxscore.special.sobol import from_digits, scrambled_sobol

__all__ = ["MonteCarlo", "Nodes", "Quadrature", "Sobol"]


@pytree
class Nodes:
    """The paper's estimator on given nodes: the mean of the integrand over them, without h.

    See Section 5.1 of the paper.

    Args:
        z: Draws from h: `(M, d)`, or `(M,)` in one variable.

    >>> print(js.crps(js.Ensemble([0]), 2, rule=js.rules.Nodes([1, 3])))
    0.5
    """

    z: Float[Array, "M *d"]

    def __init__(self, z: Numbers) -> None:
        set_fields(self, z=as_floats(z, "z", np.isfinite, "be finite"))
        if self.z.ndim not in (1, 2) or self.z.size == 0:
            raise ValueError(f"z must be (M, d) or (M,), with M ≥ 1, not {self.z.shape}.")


@pytree
class _Draws(ABC):
    key: Array
    size: int = static()

    def __init__(self, key: Array, size: int) -> None:
        dtype = getattr(key, "dtype", np.dtype(object))
        typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
        if not (typed or dtype == np.uint32) or key.ndim != (0 if typed else 1):
            raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
        set_fields(self, key=key, size=whole_number(size, "size", 1))

    @abstractmethod
    def _uniforms(self, columns: int, dtype: Any) -> Float[Array, "size columns"]: ...


@pytree
class MonteCarlo(_Draws):
    """The mean of the integrand over independent draws from h, times the mass of h.

    See Section 5.1 of the paper.

    Args:
        key: A JAX random key.
        size: How many draws to take.

    >>> import jax
    >>> rule, h = js.rules.MonteCarlo(jax.random.key(0), 4096), js.weights.Uniform(0, 4)
    >>> print(f"{js.crps(js.Ensemble([0]), 2, weight=h, rule=rule):.1f}")
    0.5
    """

    def _uniforms(self, columns: int, dtype: Any) -> Array:
        # A float32 caller's `fit` and `combine` work in float64, and must meet the same nodes.
        return from_digits(jax.random.bits(self.key, (self.size, columns), jnp.uint32), dtype)


@pytree
class Sobol(_Draws):
    """As `MonteCarlo`, on scrambled Sobol points, whose error falls faster.

    Args:
        key: A JAX random key, for the scrambling.
        size: How many points to take. A power of two is best.

    >>> import jax
    >>> rule, h = js.rules.Sobol(jax.random.key(0), 4096), js.weights.Uniform(0, 4)
    >>> print(f"{js.crps(js.Ensemble([0]), 2, weight=h, rule=rule):.1f}")
    0.5
    """

    def _uniforms(self, columns: int, dtype: Any) -> Array:
        return scrambled_sobol(self.key, self.size, columns, dtype)


@pytree
class Quadrature:
    """The default's Gauss-Legendre quadrature with a fixed budget, in one or two variables.

    Args:
        size: About how many nodes to take an axis.

    >>> print(f"{js.crps(js.Histogram([0, 1], [1]), 0, rule=js.rules.Quadrature(24)):.4f}")
    0.3333
    """

    size: int = static()

    def __init__(self, size: int) -> None:
        set_fields(self, size=whole_number(size, "size", 2))
