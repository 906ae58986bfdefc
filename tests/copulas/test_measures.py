"""Kendall's τ, tail dependence and the conditional CDF, against pyvinecopulib and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import integrate

import jaxscore as js
from jaxscore.copulas import (
    BB1,
    Clayton,
    Frank,
    Galambos,
    Gaussian,
    Gumbel,
    Independence,
    Joe,
    Rotated,
    StudentT,
    conditional_cdf,
    kendall_tau,
    tail_dependence,
)
from tests.helpers import release

U = np.vstack([np.random.default_rng(0).uniform(size=(20, 2)), [[1e-4, 2e-4], [0.9999, 0.999]]])
# The name in pyvinecopulib, and rows of parameters from weak to strong dependence.
PEERS = {
    Clayton: ("clayton", [[0.01], [2], [20]]),
    Gumbel: ("gumbel", [[1.01], [2], [15]]),
    Joe: ("joe", [[1.01], [3], [25]]),
    Frank: ("frank", [[-20], [0.5], [12]]),
    BB1: ("bb1", [[0.1, 1.1], [1, 2], [4, 3]]),
    Gaussian: ("gaussian", [[-0.9], [0.1], [0.99]]),
    StudentT: ("student", [[-0.6, 2.5], [0.1, 30], [0.9, 4]]),
}
QUICK = (Clayton, 90), (Joe, 180), (Gaussian, 0)


class OwnBB1(js.copulas.Copula):
    theta: float
    delta: float

    def cdf(self, u):
        first, second = ((u[..., j] ** -self.theta - 1) ** self.delta for j in (0, 1))
        return (1 + (first + second) ** (1 / self.delta)) ** (-1 / self.theta)


def _assert_matches_peer(family, name, rows, degrees, tail_error=1e-9):
    rows = np.array(rows, float)
    kind = getattr(pv.BicopFamily, name)
    copula = Rotated(family(*rows.T), degrees)
    if kind in pv.families.rotationless:  # a quarter turn changes the sign of the first parameter
        rows[:, 0], degrees = rows[:, 0] * (-1 if degrees % 180 else 1), 0
    peers = [pv.Bicop(kind, degrees, row[:, None]) for row in rows]
    np.testing.assert_allclose(kendall_tau(copula), [peer.tau for peer in peers], atol=1e-6)
    expected = np.transpose([np.diag(peer.taildep) for peer in peers])
    np.testing.assert_allclose(tail_dependence(copula), expected, atol=tail_error)
    expected = np.transpose([peer.hfunc2(U) for peer in peers])
    np.testing.assert_allclose(conditional_cdf(copula, U[:, None]), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "degrees"),
    [
        pytest.param(family, degrees, marks=[] if (family, degrees) in QUICK else mark)
        for family in PEERS
        for degrees, mark in (
            (0, pytest.mark.release),
            *((turn, pytest.mark.exhaustive) for turn in (90, 180, 270)),
        )
    ],
)
def test_built_in_families_match_pyvinecopulib(family, degrees):
    _assert_matches_peer(family, *PEERS[family], degrees)


@pytest.mark.release
@pytest.mark.parametrize("degrees", [0, 270])
def test_a_users_family_matches_pyvinecopulib(degrees):
    _assert_matches_peer(OwnBB1, "bb1", [[0.5, 1.1], [1, 2], [4, 3]], degrees, tail_error=1e-4)


@pytest.mark.release
def test_galambos_matches_its_pickands_function():
    def pickands(t):
        return 1 - (t**-2 + (1 - t) ** -2) ** -0.5

    def integrand(t):
        bend = (pickands(t + 1e-4) - 2 * pickands(t) + pickands(t - 1e-4)) / 1e-8
        return t * (1 - t) * bend / pickands(t)

    expected = integrate.fixed_quad(integrand, 0, 1, n=60)[0]
    np.testing.assert_allclose(kendall_tau(Galambos(2.0)), expected, atol=1e-6)
    np.testing.assert_allclose(tail_dependence(Galambos(2.0)), [0, 2 - 2 * pickands(0.5)])


@pytest.mark.release
@pytest.mark.parametrize("make", [Frank, lambda x: StudentT(x / 4, x), lambda x: OwnBB1(x, x)])
def test_gradients_match_finite_differences(make):
    @jax.jit
    def with_gradient(x):
        def measures(x):
            c = make(x)
            return jnp.stack([kendall_tau(c), *tail_dependence(c), conditional_cdf(c, U[0])])

        return jax.jvp(measures, (x,), (1.0,))

    above, below = with_gradient(2.001)[0], with_gradient(1.999)[0]
    np.testing.assert_allclose(with_gradient(2.0)[1], (above - below) / 0.002, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, release(np.float64)])
def test_the_conditional_cdf_on_the_edges(dtype):
    u = np.array([[0, 0.4], [1, 0.4], [0.5, 0], [0.5, 1], [np.nan, 0.5]], dtype)
    value = conditional_cdf(Clayton(dtype(2)), u)
    assert value.dtype == dtype
    np.testing.assert_allclose(value, [0, 1, 1, 0.125, np.nan], rtol=1e-5)


def test_matrices_independence_and_invalid_cases():
    matrix = np.array([[1, 0.5, 0], [0.5, 1, -0.5], [0, -0.5, 1]])
    tau = kendall_tau(Gaussian.from_correlation(matrix))
    np.testing.assert_allclose(tau, 2 / np.pi * np.arcsin(matrix))
    assert kendall_tau(Independence()) == 0
    lower = jax.jit(lambda theta: tail_dependence(Clayton(theta))[0])(np.array([0.0, 1, -1]))
    np.testing.assert_allclose(lower, [0, 0.5, np.nan])
    with pytest.raises(TypeError, match="not Normal"):
        kendall_tau(js.Normal(0, 1))
    with pytest.raises(ValueError, match="takes two variables"):
        conditional_cdf(Clayton(2), [0.5, 0.5, 0.5])
