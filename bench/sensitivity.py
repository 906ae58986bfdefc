"""A study of what the energy score, variogram score, MCRPS and centred MCRPS see in many variables.

Run `python -m bench.sensitivity [detection] [training] [--prices FILE ...] [--srft FILE]`. It
prints the Markdown tables of docs/many-variables.md, which explains the design. A file of prices
has one column per asset, and `srft` is the data set of that name in the R package ensembleBMA.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxscore as js
import jaxscore.io

DIMENSIONS = 8, 32, 128, 512
MEMBERS, CASES = 16, 4096  # per test of detection
TRAINING_MEMBERS, BATCH = 8, 16
SPREAD, BIAS = 1.3, 0.3  # the wrong forecasts' faults, in standard deviations


class Score(NamedTuple):
    """A fair score of standardised variables. Any weight is a normal of this `width`."""

    name: str
    width: float = 1.0
    scaled_interaction: float = 0.0  # γ times the number of variables

    def __str__(self) -> str:
        options = f", γ = {self.scaled_interaction:g}/d" * (self.name == "Centred")
        return self.name + options + f", width {self.width:g}" * (self.width != 1)

    @property
    def dtype(self) -> str:
        return "float64" if self.name == "MCRPS" else "float32"  # its terms underflow float32


SCORES = [
    Score("Energy"),
    Score("Variogram"),
    Score("MCRPS", width=2),
    *(Score("Centred", 1, gamma) for gamma in (4, 8, 16, 32)),
    *(Score("Centred", width, 8) for width in (0.5, 2)),
]


def _scores(name: str, settings: Sequence[Any], x: Any, y: Any) -> jax.Array:
    forecast, weight = js.MultivariateEnsemble(x), js.weights.Normal(0, settings[0])
    if name == "Centred":
        gamma = settings[1] / y.shape[-1]
        return js.centred_mcrps(forecast, y, weight=weight, interaction=gamma, fair=True)
    if name == "MCRPS":
        return js.mcrps(forecast, y, weight=weight, fair=True)
    return (js.energy_score if name == "Energy" else js.variogram_score)(forecast, y, fair=True)


class Data(NamedTuple):
    """Right forecasts with their observations, and a sample to train on, all standardised."""

    name: str
    members: np.ndarray  # (cases, 2 * MEMBERS, d), for a right ensemble and a wrong one
    y: np.ndarray  # (cases, d)
    centre: np.ndarray | float  # the mean of the distribution that the members are drawn from
    sample: np.ndarray  # (observations, d)


def _standardised(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return (values - like.mean(0)) / like.std(0)


def simulated(dim: int, is_local: bool, rng: np.random.Generator) -> Data:
    lags = abs(np.arange(dim)[:, None] - np.arange(dim))
    factor = np.linalg.cholesky(0.7**lags if is_local else 0.5 ** (lags > 0)).astype("float32")
    draws = rng.standard_normal((CASES * (2 * MEMBERS + 1), dim), "float32") @ factor.T
    cases = draws.reshape(CASES, 2 * MEMBERS + 1, dim)
    name = f"{'Local' if is_local else 'Shared'}, {dim}"
    return Data(name, cases[:, 1:], cases[:, 0], 0.0, _standardised(draws, draws))


def from_prices(path: Path, rng: np.random.Generator) -> Data:
    """Forecast each day's log returns by those of days drawn from the last 64."""
    returns = np.diff(np.log(jaxscore.io.read_prices(path).dropna().to_numpy()), axis=0)
    returns = _standardised(returns, returns)
    days = np.arange(64, len(returns))[-CASES:]
    earlier = days[:, None] - 1 - rng.random((len(days), 64)).argsort(1)[:, : 2 * MEMBERS]
    return Data(f"Prices, {returns.shape[1]}", returns[earlier], returns[days], 0.0, returns)


def from_srft(path: Path, rng: np.random.Generator) -> Data:
    """Forecast temperatures by the ensemble's mean plus its errors on other dates."""
    table = pd.read_csv(path)
    table["mean"] = table.iloc[:, :8].mean(axis=1)
    wide = table.pivot_table(index="date", columns="station", values=["mean", "observation"])
    y, mean = (wide[name].dropna(axis=1).to_numpy() for name in ("observation", "mean"))
    errors, dates = y - mean, np.repeat(np.arange(len(y)), 16)  # 16 ensembles per date
    others = dates[:, None] + rng.integers(1, len(y), (len(dates), 2 * MEMBERS))
    members = _standardised(mean[dates, None] + errors[others % len(y)], y)
    centre = _standardised(mean[dates, None] + errors.mean(0), y)
    name = f"Temperatures, {y.shape[1]}"
    return Data(name, members, _standardised(y, y)[dates], centre, _standardised(errors, errors))


_jitted_scores = jax.jit(_scores, static_argnums=0)


def detection(data: Data, seed: int) -> Callable[[Score], list[float]]:
    """Return a function that gives a score's standardised difference for each wrong forecast."""
    # The wrong ensembles start from other draws than the right one, as a rival model's would.
    right, x = np.split(data.members, 2, axis=1)
    spread = np.sqrt(x.var(1, ddof=1).mean(0))
    wider = data.centre + SPREAD * (x - data.centre)
    forecasts = right, np.random.default_rng(seed).permuted(x, axis=1), wider, x + BIAS * spread

    def of_score(score: Score) -> list[float]:
        dim = x.shape[2]  # the slowest calls get fewer cases
        cases = 2**16 // dim if score.name == "Variogram" else 2**20 // dim
        settings, y = np.array(score[1:], score.dtype), data.y[:cases].astype(score.dtype)
        right, *wrong = (
            np.float64(_jitted_scores(score.name, settings, a[:cases].astype(score.dtype), y))
            for a in forecasts
        )
        gaps = [(a - right) / abs(a - right).max() for a in wrong]
        return [gap.mean() / gap.std() for gap in gaps]

    return of_score


@partial(jax.jit, static_argnums=(0, 1))
def _trained(name: str, steps: int, settings: Any, sample: Any) -> tuple[jax.Array, jax.Array]:
    """Return the b and A of the generator b + A z, after training by Adam from a poor start."""
    dim, dtype = sample.shape[1], sample.dtype

    def loss(parameters: Any, key: jax.Array) -> jax.Array:
        of_noise, of_cases = jax.random.split(key)
        z = jax.random.normal(of_noise, (BATCH, TRAINING_MEMBERS, dim), "float32").astype(dtype)
        x = parameters[0][None, None] + z @ generator(parameters)[1].T
        cases = jax.random.randint(of_cases, (BATCH,), 0, len(sample), "int32")
        return _scores(name, settings, x, sample[cases]).mean()

    def generator(parameters: Any) -> tuple[jax.Array, jax.Array]:
        return parameters[0], jnp.diag(parameters[1]) + parameters[2] / dim**0.5

    adam = optax.adam(optax.cosine_decay_schedule(0.03, steps), eps=1e-20)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        parameters, moments, unit = state
        gradient = jax.grad(loss)(parameters, key)
        # The first gradient sets the unit, since the MCRPS's can be too small to square.
        unit = jnp.where(unit > 0, unit, abs(gradient[0]).max())
        updates, moments = adam.update(jax.tree.map(lambda g: g / unit, gradient), moments)
        return (optax.apply_updates(parameters, updates), moments, unit), None

    start = jnp.full(dim, 0.5, dtype), jnp.full(dim, 0.5, dtype), jnp.zeros((dim, dim), dtype)
    state = start, adam.init(start), jnp.zeros((), dtype)
    return generator(jax.lax.scan(step, state, jax.random.split(jax.random.key(0), steps))[0][0])


def training(data: Data, steps: int) -> Callable[[Score], list[float]]:
    """Return a function that gives the errors of the generator that a score trains."""
    wanted = np.corrcoef(data.sample.T)
    between = ~np.eye(len(wanted), dtype=bool)

    def of_score(score: Score) -> list[float]:
        inputs = np.array(score[1:], score.dtype), data.sample.astype(score.dtype)
        mean, factor = map(np.float64, _trained(score.name, steps, *inputs))
        spread = np.linalg.norm(factor, axis=1)
        gaps = (factor @ factor.T / np.outer(spread, spread) - wanted)[between]
        missed = np.linalg.norm(gaps) / np.linalg.norm(wanted[between])
        return [missed, *(np.sqrt(np.mean(a**2)) for a in (spread - 1, mean))]

    return of_score


PARTS = {
    "detection": ["Variables made independent", "Spread too wide", "Biased"],
    "training": ["Error in correlations", "Error in spreads", "Error in means"],
}


def _data(arguments: argparse.Namespace) -> Iterator[Data]:
    for is_local in (True, False):
        for dim in arguments.variables:
            yield simulated(dim, is_local, np.random.default_rng([arguments.seed, dim, is_local]))
    yield from (from_prices(a, np.random.default_rng(arguments.seed)) for a in arguments.prices)
    if arguments.srft:
        yield from_srft(arguments.srft, np.random.default_rng(arguments.seed))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sensitivity", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART")
    parser.add_argument("--variables", type=int, nargs="*", default=DIMENSIONS, metavar="D")
    parser.add_argument("--prices", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--srft", type=Path, metavar="FILE")
    parser.add_argument("--steps", type=int, default=400, help="the length of each training run")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        parser.error(f"The parts are {' and '.join(PARTS)}.")
    studies = {
        "detection": partial(detection, seed=arguments.seed),
        "training": partial(training, steps=arguments.steps),
    }
    for part in arguments.parts:
        columns = {}
        for data in _data(arguments):
            with jax.enable_x64(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "In .* variables")  # the study measures that
                columns[data.name] = list(map(studies[part](data), SCORES))
            print(f"Finished {part} for {data.name}.", file=sys.stderr)
        for i, title in enumerate(PARTS[part]):
            print(f"\n| {title} | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
            for score, *results in zip(SCORES, *columns.values(), strict=True):
                print(f"| {score} | {' | '.join(f'{a[i]:.2f}' for a in results)} |", flush=True)


if __name__ == "__main__":
    main()
