"""The L² scores as the paper defines them, in its Section 3.

A forecast with density f is smoothed by a kernel w to g = f ∗ w, and compared with the kernel
placed at the observation y. The score is the squared distance between the two under a weight h:

    S  = ∫ (g(z) − w(z − y))² h(z) dz             equation (2)
    S′ = ∫ (g(z)² − 2 g(z) w(z − y)) h(z) dz      equation (3), the reduced score

Each integral below is a sum over nodes `z`, of shape (M, d), and `mass` is h(z) dz at each node.
The methods in this folder compute the same numbers faster, and are tested against these functions.
"""

from collections.abc import Callable

from jaxtyping import Array

Function = Callable[[Array], Array]  # from points (M, d) to values (M,)


def integrand(g: Array, w: Array | float, reduced: bool) -> Array:
    """Return the integrand of S, or of S′ if `reduced`, given the values g(z) and w(z − y)."""
    return g * (g - 2 * w) if reduced else (g - w) ** 2


def l2_score(g: Function, w: Function, y: Array, z: Array, mass: Array, reduced: bool) -> Array:
    """Return equation (2) or (3). With a ramp as w, it is the lower partial moment score (8)."""
    return (integrand(g(z), w(z - y[None]), reduced) * mass).sum()


def mcrps(cdf: Function, y: Array, z: Array, mass: Array) -> Array:
    """Return the multivariate continuous ranked probability score (MCRPS), equation (5).

        MCRPS = ∫ (F(z) − 1{z ≥ y})² h(z) dz

    The kernel is the step 1{u ≥ 0}, so g is the CDF F. In one variable with h = 1 it is the CRPS.
    """
    step = (z >= y[None]).all(1).astype(z.dtype)
    return ((cdf(z) - step) ** 2 * mass).sum()


def divergence(g: Function, true_g: Function, z: Array, mass: Array) -> Array:
    """Return equation (1): the forecast's expected score, less that of the true distribution."""
    return ((g(z) - true_g(z)) ** 2 * mass).sum()
