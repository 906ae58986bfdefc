"""Draw the manual's pictures into docs/images.

Run `python docs/pictures.py [NAME ...]`. With no name, every picture is drawn. The picture `sweep`
is drawn from docs/sweep.csv, which `python -m bench.sweep --save docs/sweep.csv` writes.
"""

import argparse
import io
from collections.abc import Callable
from pathlib import Path

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import jaxscore as js
from jaxscore import plot

DOCS = Path(__file__).parent
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
Z = np.linspace(-4, 4, 401)
OBSERVED = 1.0
PAIR = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])


def proper(figure: Figure) -> None:
    """Draw the mean CRPS of normal forecasts, when the outcomes are standard normal."""
    y, (left, right) = np.asarray(js.Normal(0, 1).quantile(_evenly(2000))), figure.subplots(1, 2)
    means, scales = np.linspace(-1.5, 1.5, 61), np.linspace(0.1, 2.5, 61)
    left.plot(means, js.crps(js.Normal(means[:, None], 1.0), y[None]).mean(1))
    right.plot(scales, js.crps(js.Normal(0.0, scales[:, None]), y[None]).mean(1))
    for ax, truth, label in ((left, 0, "mean"), (right, 1, "standard deviation")):
        ax.axvline(truth, color="black", linestyle=":", label="The truth")
        ax.set(xlabel=f"The forecast's {label}", ylabel="Mean CRPS")
        ax.legend()


def kernels(figure: Figure) -> None:
    """Draw a forecast and an observation as each of three kernels sees them."""
    views = {
        "Gaussian: a smoothed density": js.kernels.Gaussian(0.3),
        "Heaviside: the CDF": js.kernels.Heaviside(),
        "Ramp: the LPM": js.kernels.Ramp(1),
    }
    for ax, (title, kernel) in zip(figure.subplots(1, 3), views.items(), strict=True):
        g = js.convolve(js.Normal(0, 1), Z, kernel=kernel)
        w = js.convolve(js.Ensemble([OBSERVED]), Z, kernel=kernel)
        ax.plot(Z, g, label="Forecast")
        ax.plot(Z, w, label="Observation")
        ax.fill_between(Z, g, w, color="0.85")
        ax.set(title=title, xlabel="z")
    ax.legend()


def weights(figure: Figure) -> None:
    """Draw the CRPS's integrand under three weights."""
    forecast, axes = js.Normal(0, 1), figure.subplots(2, 3, sharex=True, sharey="row")
    choices = {
        "Lebesgue()": (js.weights.Lebesgue(), np.ones_like(Z)),
        "Normal(0, 1)": (js.weights.Normal(0, 1), np.exp(forecast.log_prob(Z))),
        "Lebesgue(low=0.5)": (js.weights.Lebesgue(low=0.5), 1.0 * (Z >= 0.5)),
    }
    squares = (np.asarray(forecast.cdf(Z)) - (Z >= OBSERVED)) ** 2
    for (above, below), (name, (weight, h)) in zip(axes.T, choices.items(), strict=True):
        above.plot(Z, h, color=GREEN)
        above.set(title=name, ylim=(-0.05, 1.15))
        below.fill_between(Z, squares * h)
        below.set(xlabel="z", title=f"Score: {js.crps(forecast, OBSERVED, weight=weight):.2f}")
    axes[0, 0].set_ylabel("Weight")
    axes[1, 0].set_ylabel("Squared gap × weight")
    figure.set_figheight(4.2)


def level_sets(figure: Figure) -> None:
    """Draw the level sets of a bivariate normal under three kernels."""
    y = PAIR.sample(jax.random.key(0), 150)
    views = (
        (js.kernels.Dirac(), [0.018, 0.073, 0.147]),
        (js.kernels.Heaviside(), [0.035, 0.277, 0.731]),
        (js.kernels.Ramp(1), [0.016, 0.261, 1.63]),
    )
    for ax, (kernel, levels) in zip(figure.subplots(1, 3), views, strict=True):
        plot.level_sets(PAIR, y, levels=levels, kernel=kernel, low=-3.5, high=3.5, ax=ax)
    for ax in figure.axes[1:]:  # One legend is enough, and the others would cover a label.
        ax.get_legend().remove()


def level_set_score(figure: Figure) -> None:
    """Draw the areas that make up the CDF level-set score of two observations."""
    options = {"level": 0.2, "kernel": js.kernels.Heaviside(), "weight": js.weights.Uniform(-3, 3)}
    for ax, y in zip(figure.subplots(1, 2), ([0.8, 0.8], [-1.6, 0.5]), strict=True):
        plot.score_geometry(PAIR, y, low=-3, high=3, ax=ax, **options)
    figure.set_figheight(4.2)


def fair(figure: Figure) -> None:
    """Draw the mean plain and fair CRPS of four members against their spread."""
    ax, spreads = figure.subplots(), np.linspace(0.2, 1.8, 81)
    draws = np.random.default_rng(0).normal(size=(200_000, 5))
    for name, is_fair in (("Plain", False), ("Fair", True)):
        ensembles = (js.Ensemble(spread * draws[:, 1:]) for spread in spreads)
        means = [js.crps(ensemble, draws[:, 0], fair=is_fair).mean() for ensemble in ensembles]
        ax.plot(spreads, means, "o-", markevery=[np.argmin(means)], label=f"{name} CRPS")
    ax.axvline(1, color="black", linestyle=":", label="The truth")
    ax.set(xlabel="Standard deviation with which the four members are drawn", ylabel="Mean score")
    ax.legend()


def reduced(figure: Figure) -> None:
    """Draw two forecasts' full and reduced CRPS against the observation."""
    y, box = np.linspace(-3, 3, 121), js.weights.Uniform(-3, 3)
    axes = figure.subplots(1, 2, sharey=True)
    for ax, title, is_reduced in zip(axes, ("Full", "Reduced"), (False, True), strict=True):
        first, second = (
            js.crps(js.Normal(mean, 1.0), y, weight=box, reduced=is_reduced) for mean in (0.0, 1.0)
        )
        ax.plot(y, first, label="Normal(0, 1)")
        ax.plot(y, second, label="Normal(1, 1)")
        ax.fill_between(y, first, second, color="0.85")
        ax.set(title=title, xlabel="Observation")
    axes[0].set_ylabel("Score")
    axes[0].legend(loc="lower left")


def sweep(figure: Figure) -> None:
    """Draw each loss's gain over hand-written JAX, with one point per shape."""
    races, ax = pd.read_csv(DOCS / "sweep.csv"), figure.subplots()
    gains = (races.formula_seconds / races.seconds).groupby(races.loss)
    medians = gains.median().sort_values()
    for row, name in enumerate(medians.index):
        own = gains.get_group(name)
        rows = row + 0.4 * (_evenly(len(own)) - 0.5)
        (dots,) = ax.plot(own, rows, "o", color=BLUE, markersize=4, alpha=0.7)
    (bars,) = ax.plot(medians, range(len(medians)), "|", color=ORANGE, markersize=18, mew=3)
    line = ax.axvline(1, color="black", linestyle=":")
    ax.legend([dots, bars, line], ["One shape", "Median", "Equal speed"], loc="lower right")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_yticks(range(len(medians)), medians.index)
    ax.set(ylim=(-0.6, len(medians) - 0.4))
    ax.set_xlabel("Speed of the loss and its gradient, relative to the fastest hand-written JAX")
    figure.set_figheight(1.2 + 0.35 * len(medians))


def _evenly(count: int) -> np.ndarray:
    """Return the midpoints of `count` equal parts of the interval from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _save(draw: Callable[[Figure], None], path: Path) -> None:
    """Draw a picture, and save it with a palette of colours, which makes the file much smaller."""
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=[BLUE, ORANGE, GREEN])}):
        draw(figure := Figure((9, 3), layout="constrained"))
        figure.savefig(buffer := io.BytesIO(), dpi=130)
    Image.open(buffer).convert("RGB").quantize(128).save(path, optimize=True)


def main() -> None:
    every = proper, kernels, weights, level_sets, level_set_score, fair, reduced, sweep
    by_name = {draw.__name__.replace("_", "-"): draw for draw in every}
    parser = argparse.ArgumentParser(prog="python docs/pictures.py", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(by_name))
    names = parser.parse_args().names or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"There is no picture named {min(unknown)}. Choose from {', '.join(by_name)}.")
    for name in names:
        _save(by_name[name], DOCS / "images" / f"{name}.png")


if __name__ == "__main__":
    main()
