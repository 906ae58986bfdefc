"""What users get wrong, across the public functions."""

import random
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxscore as js
from tests.helpers import BOX, COV, exhaustive

CDF = js.kernels.Heaviside()
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2020-01-01", periods=60)
SERIES = pd.Series(RNG.normal(size=60), DAYS)
FRAME = pd.DataFrame(RNG.normal(size=(60, 2)), DAYS, ["a", "b"])
ONE, TWO = js.Normal(SERIES, 1), js.MultivariateNormal(FRAME, COV)

# Each takes a forecast of two variables and its observations.
BIVARIATE = {
    "quadratic": js.quadratic_score,
    "mcrps": partial(js.mcrps, weight=BOX),
    "lpm": partial(js.lpm_score, weight=BOX),
    "density set": partial(js.density_level_set_score, level=0.1),
    "cdf set": partial(js.cdf_level_set_score, level=0.1, weight=BOX),
    "lpm set": partial(js.lpm_level_set_score, level=0.1, weight=BOX),
    "energy": js.energy_score,
    "variogram": js.variogram_score,
    "projected": partial(js.projected_quantile_score, level=0.5, directions=[1, 1]),
    "log": js.log_score,
    "murphy": lambda f, y: js.murphy(f, y, [[0, 0]], kernel=CDF),
    "contains": partial(js.level_sets.contains, level=0.1, kernel=CDF),
    "combine": lambda f, y: js.combine([f, f], y, kernel=CDF, weight=BOX),
    "rolling": lambda f, y: js.rolling_combine([f, f], y, window=5, kernel=CDF, weight=BOX),
    "compare": lambda f, y: js.compare({"f": f}, y, scores={"log": js.log_score}),
    "levels": lambda f, y: js.compare_levels({"f": f}, y, levels=[0.1], kernel=CDF, weight=BOX),
    "fit": partial(js.fit, score=js.log_score),
}
SPOILT = {
    "transposed": (FRAME.to_numpy().T, r"\(\.\.\., 2\)|last axis"),
    "one variable": (SERIES, r"\(\.\.\., 2\)|last axis"),
    "too few": (FRAME.to_numpy()[:7], "broadcast|periods"),
    "stray axis": (FRAME.to_numpy()[:, None], "table|for each of T"),
    "infinite": (FRAME.mask(FRAME > 1, np.inf), "finite"),
    "later": (FRAME.shift(1, "D"), "indexes .* differ"),
    "reversed": (FRAME[::-1], "indexes .* differ"),
    "swapped": (FRAME[["b", "a"]], "their variables"),
}


@pytest.mark.parametrize("name", BIVARIATE)
def test_observations_that_do_not_fit_the_forecast(name):
    for y, message in SPOILT.values():
        with pytest.raises(ValueError, match=message):
            BIVARIATE[name](TWO, y)
    with pytest.raises(TypeError, match="must be"):
        BIVARIATE[name](FRAME.to_numpy(), TWO)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: js.Normal(SERIES, s.abs()),
        lambda s: js.StudentT(4, s, SERIES.abs()),
        lambda s: js.crps(js.Ensemble(FRAME), s),
        lambda s: js.Ensemble(FRAME, FRAME.abs().set_axis(s.index)),
        lambda s: js.Joint(js.copulas.Gaussian(np.tanh(s)), [ONE, ONE]),
        lambda s: js.Mixture([1, 1], [ONE, js.Normal(s, 1)]),
        lambda s: js.log_score(js.Mixture([1, 1], [ONE, ONE]), s),
        lambda s: ONE.cdf(s),
        lambda s: js.divergence(ONE, js.Normal(s, 1), kernel=CDF),
        lambda s: js.quantile_score(SERIES, s, level=0.5),
        lambda s: js.diebold_mariano(SERIES, s),
        lambda s: js.score_in_chunks(js.crps, js.Ensemble, FRAME, s),
        lambda s: js.risk.rolling_covar(SERIES, s, window=50),
    ],
)
def test_pandas_indexes_that_disagree(call):
    with pytest.raises(ValueError, match=r"indexes .* differ.*align"):
        call(SERIES[::-1])


def test_pandas_indexes_that_agree_or_are_dropped():
    wanted = js.log_score(js.Normal(SERIES.to_numpy(), 1), SERIES.to_numpy()[::-1])
    np.testing.assert_array_equal(js.log_score(ONE, SERIES[::-1].to_numpy()), wanted)
    np.testing.assert_array_equal(js.log_score(ONE, SERIES[::-1].set_axis(DAYS)), wanted)


@pytest.mark.parametrize(
    "members",
    [
        [np.ma.array([1, 3, 99], mask=[0, 0, 1])],
        pd.DataFrame([[1, 3, None]], dtype="Float64"),
        pd.DataFrame([[1, 3, pd.NA]]),
        np.array([[1, 3, np.nan]], ">f8"),
        [[1, 3, None]],
    ],
)
def test_every_spelling_of_a_missing_member(members):
    assert js.crps(js.Ensemble(members, omit_nan=True), 2).tolist() == [0.5]


def test_observations_outside_the_weight_get_a_warning():
    forecast, box = js.Ensemble([1, 3]), js.weights.Uniform(0, 4)
    with pytest.warns(UserWarning, match="All 3 observations.*reflect the weight") as caught:
        js.crps(forecast, [280, 281, 279], weight=box)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="outside the weight"):
        js.cdf_level_set_score(forecast, [-1, 9, 9], level=0.5, weight=box)
    with warnings.catch_warnings(action="error"):
        js.crps(forecast, [280, 281, 2], weight=box)
        js.crps(forecast, [280, np.nan, np.nan], weight=box)


def _cases(*row):
    return np.repeat(np.array([row], float), 5, 0)


# A family's good arguments for five cases, and bad values for one case of each.
BAD_COVARIANCES = [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.zeros((2, 2)), np.inf]
BAD_SHARES = [[-1, 2], [0, 0], [np.inf, 1]]
FAMILIES = {
    "normal": (js.Normal, [(np.zeros(5), [np.inf]), (np.ones(5), [0, -1, np.inf])]),
    "t": (js.StudentT, [(np.full(5, 4.0), [0, -3]), (np.zeros(5), [-np.inf]), (np.ones(5), [-1])]),
    "ensemble": (js.Ensemble, [(_cases(0, 1), [[0, np.inf]]), (_cases(1, 2), BAD_SHARES)]),
    "histogram": (
        js.Histogram,
        [(_cases(-2, 0, 2), [[0, -2, 2], [0, 0, 2], [0, 1, np.inf]]), (_cases(1, 2), BAD_SHARES)],
    ),
    "mixture": (
        lambda weights, scale: js.Mixture(weights, js.Normal(0, scale)),
        [(_cases(1, 2), BAD_SHARES), (_cases(1, 2), [[1, -1]])],
    ),
    "bivariate": (
        js.MultivariateNormal,
        [(_cases(0, 0), [np.inf]), (_cases(*COV), BAD_COVARIANCES)],
    ),
    "copula": (
        lambda theta: js.Joint(js.copulas.Gumbel(theta), [js.Normal(0, 1)] * 2),
        [(np.full(5, 2.0), [0.5, np.inf])],
    ),
}


@pytest.mark.parametrize("family", [*list(FAMILIES)[:-3], *map(exhaustive, list(FAMILIES)[-3:])])
def test_a_random_bad_value_is_an_error_or_spoils_its_own_case_alone(family):
    make, fields = FAMILIES[family]
    good = [values for values, _ in fields]
    y = np.linspace(-1, 1, 10).reshape(5, 2)
    y, score = (y, js.log_score) if make(*good).event_shape else (y[:, 0], js.crps)

    @jax.jit
    def with_slopes(arguments):
        values, pull_back = jax.vjp(lambda a: score(make(*a), y), arguments)
        return values, pull_back(jnp.ones(5))[0]

    clean = with_slopes(good)
    for seed in range(40):
        pick = random.Random(seed).choice
        field, case, arguments = pick(range(len(good))), pick(range(5)), [a.copy() for a in good]
        arguments[field][case] = value = pick([*fields[field][1], np.nan])
        if not (family == "ensemble" and field == 0 and value is np.nan):  # a missing member
            with pytest.raises(ValueError, match=f"must.*index {case}"):
                make(*arguments)
        values, slopes = with_slopes(arguments)
        np.testing.assert_allclose(values, clean[0].at[case].set(np.nan), rtol=1e-12)
        for got, wanted in zip(slopes, clean[1], strict=True):
            np.testing.assert_allclose(got, wanted.at[case].set(0), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.energy_score(js.Ensemble(np.zeros((5, 8, 2))), np.zeros((5, 2))), "broadcast"),
        (lambda: js.crps(js.Ensemble(np.zeros((8, 5))), np.zeros(5)), "then members"),
        (lambda: js.energy_score(js.MultivariateEnsemble(np.zeros((5, 2, 8))), FRAME), "last axis"),
        (lambda: js.Ensemble(np.zeros((5, 0))), "N ≥ 1"),
        (lambda: js.MultivariateNormal([], np.zeros((0, 0))), r"\(\.\.\., d\)"),
        (lambda: js.Mixture([], []), "must"),
        (lambda: js.Joint(js.copulas.Galambos(2), [ONE] * 3), "2 variables|two"),
        (lambda: js.combine([], SERIES, kernel=CDF), "one or more|empty"),
        (lambda: js.combine([js.Normal(0, 1)] * 2, [], kernel=CDF), "period|observation"),
        (lambda: js.fit(js.Normal(0, 1), [], score=js.crps), "observation|empty"),
        (lambda: js.diebold_mariano([], []), "periods|two"),
        (lambda: js.diebold_mariano([1, 2, np.inf], [1, 2, 3]), "finite"),
        (lambda: js.compare({"a": js.Normal(0, 1)}, [], scores={"log": js.log_score}), "period"),
        (lambda: js.risk.fit_garch([]), "at least|returns"),
        (lambda: js.risk.fit_garch(FRAME), "one series|shape"),
        (lambda: js.risk.fit_garch(SERIES.shift(1)), "finite|NaN"),
        (lambda: js.risk.covar(TWO, level=5), "between 0 and 1"),
        (lambda: js.copulas.Gaussian(0.5).cdf([0.5, 2]), "between 0 and 1"),
        (lambda: js.rules.Nodes([]), "M"),
    ],
)
def test_other_mistakes(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
