"""A family, a copula, a kernel and a method, each added from outside with one definition."""

import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxscore as js
from jaxscore.cli import main
from jaxscore.copulas._archimedean import OneParameter
from jaxscore.copulas._base import SearchRange
from jaxscore.core import bijectors, constraints
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.engine.distances import methods
from jaxscore.engine.problem import Method
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.kernels import _Kernel
from jaxscore.smoothing import FunctionSmoother
from tests.helpers import BOX

pytestmark = pytest.mark.slow


@pytree
class Gumbel(Parametric, WithQuantile):
    _constraints: ClassVar = {"loc": constraints.REAL, "scale": constraints.POSITIVE}

    loc: jax.Array
    scale: jax.Array

    def __init__(self, loc, scale):
        self._set(loc=loc, scale=scale)

    def _cdf(self, z):
        return jnp.exp(-jnp.exp((self.loc - z) / self.scale))

    def _log_prob(self, z):
        x = (self.loc - z) / self.scale
        return x - jnp.exp(x) - jnp.log(self.scale)

    def _quantile(self, p):
        return self.loc - self.scale * jnp.log(-jnp.log(p))

    def _crps(self, y):
        tail = jax.scipy.special.exp1(jnp.exp((self.loc - y) / self.scale))
        return self.loc - y + self.scale * (np.euler_gamma - math.log(2) + 2 * tail)


def test_a_family_with_a_closed_form():
    forecast, law = Gumbel(0.3, 1.5), stats.gumbel_r(0.3, 1.5)

    def crps(low, high):
        below, above = (
            integrate.quad(lambda z: law.cdf(z) ** 2, low, 1),
            integrate.quad(lambda z: law.sf(z) ** 2, 1, high),
        )
        return below[0] + above[0]

    programs = [str(jax.make_jaxpr(partial(js.crps, weight=h))(forecast, 1.0)) for h in (None, BOX)]
    assert ["_sum_over_tiles" in program for program in programs] == [False, True]
    np.testing.assert_allclose(js.crps(forecast, 1), crps(-20, 90), rtol=1e-9)
    np.testing.assert_allclose(js.crps(forecast, 1, weight=BOX), crps(-3, 3) / 6, rtol=1e-7)
    np.testing.assert_allclose(forecast.quantile(0.9), law.ppf(0.9))
    y = law.rvs(300, 0)
    fitted = js.fit(Gumbel(0, 1), y, score=js.log_score).forecast
    np.testing.assert_allclose([fitted.loc, fitted.scale], stats.gumbel_r.fit(y), rtol=1e-5)
    with pytest.raises(ValueError, match="scale must be positive"):
        Gumbel(0, -1)
    scores = jax.jit(lambda scale: js.log_score(Gumbel(0.3, scale), 1))(np.array([1.5, -1]))
    np.testing.assert_allclose(scores, [-law.logpdf(1), np.nan])


@pytree
class Morgenstern(OneParameter):
    """C = uv (1 + tanh θ (1 − u)(1 − v))."""

    _least = -math.inf
    _names = ("morgenstern",)
    _search_range = SearchRange((-3.0,), (3.0,), lambda x: [x[..., 0]], lambda tau: [tau])

    def __init__(self, theta):
        super().__init__(theta)

    def _bijectors(self):
        return {"theta": bijectors.real(self.theta, jnp.ones(()))}

    def _cdf(self, u):
        return jnp.exp(u[0].lower + u[1].lower) * (
            1 + jnp.tanh(self.theta) * jnp.exp(u[0].upper + u[1].upper)
        )

    def _log_density(self, u):
        first, second = (1 - 2 * jnp.exp(tails.lower) for tails in u)
        return jnp.log1p(jnp.tanh(self.theta) * first * second)

    def _from_uniform(self, u):
        a = jnp.tanh(self.theta) * (1 - 2 * u[:, 0])
        return u.at[:, 1].set(2 * u[:, 1] / (1 + a + jnp.sqrt((1 + a) ** 2 - 4 * a * u[:, 1])))

    def _ridge(self):
        return jnp.ones_like(self.theta)

    def _reflected(self, first, second):
        return with_fields(self, theta=-self.theta) if first != second else self


@pytest.mark.release
def test_a_copula_with_its_covar_and_its_command(tmp_path):
    joint = js.Joint(Morgenstern(0.8), [js.Normal(0, 1)] * 2)
    u = optimize.brentq(lambda u: u * (1 + np.tanh(0.8) * (1 - u) * 0.9) - 0.1, 0, 1)
    np.testing.assert_allclose(js.risk.covar(joint, level=0.1), stats.norm.ppf(u))
    returns = np.asarray(joint.sample(jax.random.key(0), 1020))
    days = pd.bdate_range("2020-01-01", periods=1020, name="Date")
    pd.DataFrame(returns, days, ["M", "S"]).to_csv(tmp_path / "in.csv")
    command = ["covar", tmp_path / "in.csv", "--market", "M", "--returns", "--errors", "normal"]
    assert (
        main([*map(str, command), "--copula", "morgenstern", "--out", str(tmp_path / "out.csv")])
        == 0
    )
    table = pd.read_csv(tmp_path / "out.csv")
    assert abs(np.tanh(table.filter(regex="theta").iloc[:, 0].mean()) - np.tanh(0.8)) < 0.25


@pytree
class LaplaceSmoother(FunctionSmoother):
    def at(self, u):
        return jnp.exp(-sum(jnp.abs(x) for x in u)) / 2 ** len(u)


@pytree
class Laplace(_Kernel):
    def _smoother(self):
        return LaplaceSmoother()


def test_a_kernel():
    def g(z):
        return stats.laplace.pdf(z - np.array([-1, 0.5])).mean()

    forecast = js.Ensemble([-1, 0.5])
    wanted = integrate.quad(
        lambda z: (g(z) - stats.laplace.pdf(z - 1)) ** 2, -3, 3, points=[-1, 0.5, 1]
    )[0]
    np.testing.assert_allclose(js.l2_score(forecast, 1, kernel=Laplace(), weight=BOX), wanted / 6)
    ends = [optimize.brentq(lambda z: g(z) - 0.1, *side) for side in ((-3, -1), (0.5, 3))]
    wanted = 0.1 * np.ptp(ends) - np.ptp(stats.laplace.cdf(ends, 1))
    got = js.level_set_score(forecast, 1, level=0.1, kernel=Laplace(), weight=BOX)
    np.testing.assert_allclose(got, wanted / 6)
    with pytest.raises(ValueError, match="Laplace kernel needs a weight of finite mass"):
        js.l2_score(js.Normal(0, 1), 1, kernel=Laplace())


def test_a_method(monkeypatch):
    def folded_normal(problem):
        """E‖X − y‖ is that of a Rice variable, for a standard normal in the plane."""
        square = ((problem.y - problem.law.loc[None]) ** 2).sum(1) / 4
        bessel = (1 + 2 * square) * jax.scipy.special.i0e(
            square
        ) + 2 * square * jax.scipy.special.i1e(square)
        return math.sqrt(math.pi / 2) * bessel - math.sqrt(math.pi) / 2

    def covers(problem):
        return problem.dim == 2 and problem.measure.is_flat and problem.rule is None

    rice = Method("Rice", covers, folded_normal)
    monkeypatch.setattr(methods, "ENERGY", (rice, *methods.ENERGY))
    jax.clear_caches()
    y = np.array([[0.0, 0.0], [3, 4], [np.nan, 0]])
    got = js.energy_score(js.MultivariateNormal([0, 0], np.eye(2)), y)
    jax.clear_caches()
    wanted = [stats.rice.mean(b) - math.sqrt(math.pi) / 2 for b in (0, 5)]
    np.testing.assert_allclose(got, [*wanted, np.nan], rtol=1e-12)
