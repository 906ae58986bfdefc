"""Write what a release stores, for `test_formats.py` to open with every later version.

Run it once per release, from the project's root, with that release's package first on the path:

    git archive COMMIT jaxscore | tar x -C FOLDER
    PYTHONPATH=FOLDER python tests/stored/write.py tests/stored/format_N

Never rewrite the files of a format that has been released.
"""

import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxscore as js
from jaxscore.cli import main

RETURNS = Path(__file__).with_name("returns.csv")
COMMANDS = {
    "covar": ["covar", "--market", "M", "--returns", "--window", "300"],
    "score": ["score", "--obs", "M", "--members", "S,T"],
}


def run(command, out):
    name, *options = COMMANDS[command]
    main([name, str(RETURNS), *options, "--out", str(out)])


def returns():
    table = pd.read_csv(RETURNS)
    return table.M.to_numpy(), table.S.to_numpy()


def first_format():
    c, normal, t = js.copulas, js.Normal([0.1, 0.4], 1.2), js.StudentT(5.0, 0.0, 1.0)
    cov, (market, stock) = [[1.0, 0.5], [0.5, 1.0]], returns()
    copulas = [c.Gaussian(0.4), c.StudentT.from_correlation(cov, 5.0), c.Gumbel(2.0), c.Frank(3.0)]
    copulas += [c.Independence(), c.Rotated(c.Clayton(2.0), 90)]
    experts = {"narrow": js.Normal(0.0, 1.0), "wide": js.Normal(0.0, 2.0)}
    step, key = js.kernels.Heaviside(), jax.random.PRNGKey(0)
    rolling = js.risk.rolling_covar(market, stock, window=300, method="likelihood")
    return [
        *(normal, t, js.Ensemble([0.0, 1.0, np.nan], [1.0, 2.0, 1.0], omit_nan=True)),
        *(js.Histogram([-1.0, 0.0, 2.0], [0.3, 0.7]), js.Mixture([0.3, 0.7], [normal, t])),
        *(js.MultivariateNormal([0.0, 0.2], cov), js.MultivariateStudentT(5.0, [0.0, 0.2], cov)),
        js.MultivariateEnsemble([[0.0, 1.0], [1.0, -1.0], [0.2, 0.1]]),
        *(*copulas, js.Joint(c.Clayton(2.0), [normal, t])),
        *(step, js.kernels.Heaviside(upper=True), js.kernels.Ramp(1), js.kernels.Dirac()),
        *(
            js.kernels.Gaussian(0.5),
            js.kernels.Custom(abs),
            js.Region(operator.not_),
        ),
        *(js.weights.Uniform(-3.0, 3.0), js.weights.Lebesgue(low=0.0), js.weights.Normal(0.0, 2.0)),
        js.weights.Density(t),
        *(js.rules.Sobol(key, 64), js.rules.MonteCarlo(key, 64), js.rules.Quadrature(32)),
        js.rules.Nodes([-1.0, 0.2, 1.5]),
        js.fit(js.Normal(0.0, 1.0), market, score=js.log_score),
        js.combine(experts, market, kernel=step),
        js.rolling_combine(experts, market, kernel=step, window=300),
        js.compare(experts, market, scores={"CRPS": js.crps}),
        js.diebold_mariano(market, stock),
        *(js.risk.fit_garch(market), js.risk.rolling_garch(market, window=300), rolling),
        js.risk.backtest({"model": rolling}, market, stock),
    ]


def second_format():
    c, (market, stock), factor = js.copulas, returns(), [[1.0, 0.0], [0.5, 2.0]]
    members = js.Ensemble(np.stack([stock, -stock, market / 2], -1))
    tail = {"volatility": "gjr", "errors": "empirical", "copula": c.Rotated(c.Gumbel(2.0), 180)}
    rolling = js.risk.rolling_covar(market, stock, window=300, method="likelihood", **tail)
    scores, key = {"a": market**2, "b": stock**2}, jax.random.PRNGKey(0)
    return [
        *(js.Logistic(0.0, 1.0), js.Laplace(0.0, 1.0), js.SkewStudentT(5.0, 1.3, 0.0, 1.0)),
        *(js.Exponential(2.0), js.Gamma(2.0, 1.0), js.Weibull(1.5, 1.0), js.LogNormal(0.0, 0.5)),
        *(js.LogLogistic(0.0, 0.3), js.Uniform(0.0, 1.0), js.Beta(2.0, 3.0)),
        *(js.GeneralizedExtremeValue(0.1, 0.0, 1.0), js.GeneralizedPareto(0.1, 0.0, 1.0)),
        *(js.Poisson(2.0), js.NegativeBinomial(2.0, 3.0), js.Binomial(5, 0.3)),
        js.Censored(js.Logistic(0.0, 1.0), low=0.0),
        js.Truncated(js.Normal(0.0, 1.0), low=0.0),
        js.Quantiles([0.0, 1.0, 3.0], [0.25, 0.5, 0.75]),
        js.MultivariateNormal.from_cholesky([0.0, 0.2], factor),
        js.MultivariateStudentT.from_cholesky(5.0, [0.0, 0.2], factor),
        *(c.Joe(2.0), c.Galambos(1.0), c.BB1(1.0, 1.5), js.Support(low=0.0, atoms=(0.0,))),
        js.calibration.spread_skill(members, market),
        js.calibration.reliability(np.linspace(0, 1, 20), market[:20] > 0),
        js.calibration.crps_decomposition(members, market),
        js.fit(js.Normal(0.0, 1.0), market, score=js.log_score, resamples=4, key=key),
        js.compare_scores(scores, cluster=np.arange(len(market)) // 10, skill=True),
        *(rolling, js.risk.measures(rolling.next.forecast, level=0.1)),
        js.risk.backtest({"model": rolling}, market, stock),
    ]


def contents(one):
    """Return a table's columns, or else the pytree's leaves, by their paths and in order."""
    if hasattr(one, "to_pandas"):
        return {name: column.tolist() for name, column in one.to_pandas().reset_index().items()}
    leaves = jax.tree.leaves_with_path(one)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}


def used(one):
    """Return a number that the object gives when it is used, or None for a plain result."""
    kind, members = type(one).__name__, js.Ensemble([0.0, 1.0])
    module = type(one).__module__.split(".")[1]
    if kind == "Quantiles":
        return js.weighted_interval_score(one, 0.5)
    if isinstance(one, js.Forecast):
        y = np.full(one.event_shape, 0.5 if kind in ("Uniform", "Beta") else 1.0)
        if "Ensemble" in kind:
            return js.energy_score(one, y)
        return js.log_score(one, y).sum()
    if module == "copulas":
        return one.log_prob([0.3, 0.6])
    if module == "kernels":
        return js.convolve(js.Normal(0.0, 1.0), [0.4], kernel=one)[0]
    if module in ("weights", "rules"):
        options = {"weight": one} if module == "weights" else {"rule": one}
        return js.crps(members, 0.4, **{"weight": js.weights.Uniform(-3.0, 3.0)} | options)
    if kind == "Combination":
        return one.pool({"wide": js.Normal(0.0, 2.0), "narrow": js.Normal(0.0, 1.0)}).cdf(1.0)
    if kind == "RollingCovar":
        return (
            js.risk.backtest({"model": one}, *returns())
            .to_pandas()
            .select_dtypes("number")
            .iloc[0, 0]
        )
    return None


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir()
    objects = first_format() + (second_format() if hasattr(js, "Gamma") else [])
    named = {f"{i} {type(one).__name__}": one for i, one in enumerate(objects)}
    (folder / "objects.pickle").write_bytes(pickle.dumps(named, protocol=4))
    facts = {
        name: {"contents": contents(one), "use": None if (use := used(one)) is None else float(use)}
        for name, one in named.items()
    }
    lines = (f"{json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items())
    (folder / "facts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for command in COMMANDS:
        run(command, folder / f"{command}.csv")
