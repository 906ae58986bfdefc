"""Rules that say how a score's integral is computed.

Pass one to a score as `rule=`. The default, `rule=None`, lets the library choose: it uses a closed
form or quadrature where it can. Below, h is the score's weight function, from `js.weights`.
"""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, whole_number
from jaxscore.core.pytree import pytree, set_fields, static
from jaxscore.special.sobol import from_digits, scrambled_sobol

__all__ = ["MonteCarlo", "Nodes", "Quadrature", "Sobol"]


@pytree
class Nodes:
    """The paper's estimator on nodes that you supply.

    The score is (1 / M) Σₘ f(zₘ), where f is the integrand without the weight function h. The nodes
    stand for h, so they should be draws from it. See Section 5.1 of the paper.

    Args:
        z: The nodes, of shape `(M, d)`, or `(M,)` in one variable.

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
    """The base of the rules that draw their nodes at random."""

    key: Array
    size: int = static()

    def __init__(self, key: Array, size: int) -> None:
        dtype = getattr(key, "dtype", np.dtype(object))
        typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
        if not (typed or dtype == np.uint32) or key.ndim != (0 if typed else 1):
            raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
        set_fields(self, key=key, size=whole_number(size, "size", 1))

    @abstractmethod
    def _uniforms(self, columns: int, dtype: DTypeLike) -> Float[Array, "size columns"]:
        """Return the uniform numbers from which the nodes are made, with one row per node."""


@pytree
class MonteCarlo(_Draws):
    """A Monte Carlo estimate of the integral, from independent draws.

    The estimate of ∫ f(z) h(z) dz is the mean of f over draws from the weight function h, times the
    total mass of h. See Section 5.1 of the paper.

    Args:
        key: A JAX random key.
        size: The number of draws.

    >>> import jax
    >>> rule, h = js.rules.MonteCarlo(jax.random.key(0), 4096), js.weights.Uniform(0, 4)
    >>> print(f"{js.crps(js.Ensemble([0]), 2, weight=h, rule=rule):.1f}")
    0.5
    """

    def _uniforms(self, columns: int, dtype: DTypeLike) -> Float[Array, "size columns"]:
        # Random bits give the same nodes in either precision. That matters because `fit` and
        # `combine` work in float64 even when their caller uses float32.
        return from_digits(jax.random.bits(self.key, (self.size, columns), jnp.uint32), dtype)


@pytree
class Sobol(_Draws):
    """A quasi-Monte Carlo estimate of the integral, from scrambled Sobol points.

    It is computed as `MonteCarlo` is, but its error falls faster as `size` grows.

    Args:
        key: A JAX random key, which sets the scrambling.
        size: The number of points. A power of two is best.

    >>> import jax
    >>> rule, h = js.rules.Sobol(jax.random.key(0), 4096), js.weights.Uniform(0, 4)
    >>> print(f"{js.crps(js.Ensemble([0]), 2, weight=h, rule=rule):.1f}")
    0.5
    """

    def _uniforms(self, columns: int, dtype: DTypeLike) -> Float[Array, "size columns"]:
        return scrambled_sobol(self.key, self.size, columns, dtype)


@pytree
class Quadrature:
    """The default Gauss-Legendre quadrature, with a number of nodes that you choose.

    It applies in one or two variables.

    Args:
        size: The approximate number of nodes per axis.

    >>> print(f"{js.crps(js.Histogram([0, 1], [1]), 0, rule=js.rules.Quadrature(24)):.4f}")
    0.3333
    """

    size: int = static()

    def __init__(self, size: int) -> None:
        set_fields(self, size=whole_number(size, "size", 2))
