"""Fits copulas to wave and surge heights.

Run `python -m bench.flood FILE`, where the file is a CSV with two columns.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxscore as js

jax.config.update("jax_enable_x64", True)

CDF_LEVEL, SURVIVAL_LEVEL = 0.9, 0.02
COPULAS = {
    "Gaussian": js.copulas.Gaussian(0.1),
    "Gumbel": js.copulas.Gumbel(1.1),
    "Frank": js.copulas.Frank(1.0),
    "Clayton, turned by 180": js.copulas.Rotated(js.copulas.Clayton(0.5), 180),
}


def margin(values: np.ndarray) -> js.Histogram:
    """Return a histogram with edges at sample quantiles, closer together in the upper tail."""
    shares = np.concatenate([np.arange(0, 0.8, 0.1), np.arange(0.8, 0.99, 0.02), [0.99, 1]])
    edges = np.quantile(values, shares)
    edges[[0, -1]] += 0.01 * np.ptp(values) * np.array([-1, 1])
    return js.Histogram(edges, np.diff(shares))


def main(path: str) -> None:
    y = np.loadtxt(path, delimiter=",", skiprows=1)
    margins = [margin(column) for column in y.T]
    level_set = partial(
        js.cdf_level_set_score, weight=js.weights.Uniform(y.min(0), y.max(0)), reduced=False
    )
    scores = {
        "likelihood": js.log_score,
        f"CDF set at {CDF_LEVEL}": partial(level_set, level=CDF_LEVEL),
        f"survival set at {SURVIVAL_LEVEL}": partial(level_set, level=SURVIVAL_LEVEL, upper=True),
    }
    observed = (y > np.quantile(y, 0.95, axis=0)).all(1).mean()
    print(f"{len(y):,} pairs. Both exceed their 95% quantiles in {observed:.2%} of them.")
    for family, copula in COPULAS.items():
        for name, score in scores.items():
            result = js.fit(js.Joint(copula, margins), y, score=score, free=["copula"])
            (parameter,) = jax.tree.leaves(result.forecast.copula)
            both = result.forecast.copula.cdf([0.95, 0.95]) - 0.9
            print(
                f"{family:23} {name:21} parameter {parameter:.3f}, loss {result.loss:.6f}, "
                f"both exceed {both:.2%}{'' if result.converged else ', NOT CONVERGED'}",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
