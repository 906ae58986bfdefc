"""Draws the pictures of `--plot`. No window is opened, so no display is needed.

This module needs matplotlib, so a command imports it only when there is a picture to draw.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxscore.io._figures import MOST_PANELS, panels
from jaxscore.plot._comparisons import difference_lines
from jaxscore.plot._risk import covar_lines, ranking
from jaxscore.plot._series import stacked_weights
from jaxscore.plot._style import legend, plain
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies.covar import REFERENCE, Stock, ranked
from jaxscore.studies.simulation import Table
from jaxscore.studies.survey import KERNELS, PoolResults, Variable


def draw_covar(
    path: str, stocks: Sequence[Stock], design: Design, of_stock: bool, units: str
) -> list[str]:
    """Draw the ranking, then one panel per stock. Return a notice if some stocks are left out."""
    order = ranked(stocks)
    shown = order[:MOST_PANELS]
    with panels(path, 1 + len(shown), 1, width=11) as grid:
        deltas = {stock.name: stock.risks[REFERENCE]["delta_covar"] for stock in order}
        ranking(grid[0, 0], deltas, units)
        for (ax,), stock in zip(grid[1:], shown, strict=True):
            pair = stock.returns.iloc[:, :: -1 if of_stock else 1]
            limits = {
                method.replace("_", " "): (risks["covar"][:-1], risks["var"][:-1])
                for method, risks in stock.risks.items()
            }
            covar_lines(ax, pair.index, pair.to_numpy(), limits, design)
            plain(ax.yaxis.label, f"{pair.columns[0]}, {units}")
            plain(ax.title, f"{stock.name}: CoVaR of {pair.columns[0]} given {pair.columns[1]}")
    cut = f"{path} shows the first {len(shown)} stocks; choose others with --stocks."
    return [cut] if len(shown) < len(stocks) else []


def draw_pools(
    path: str, variables: Mapping[str, Variable], results: Mapping[str, PoolResults]
) -> None:
    """Draw the pools' weights, with one row per variable and one column per fitted score."""
    with panels(path, len(variables), len(KERNELS)) as grid:
        for row, (title, variable) in zip(grid, variables.items(), strict=True):
            years = np.array([int(name[:4]) + (int(name[5]) - 1) / 4 for name in variable.rounds])
            names = [f"Forecaster {who}" for who in variable.forecasters]
            for ax, score, weights in zip(row, KERNELS, results[title].weights, strict=True):
                stacked_weights(ax, years[-len(weights) :], weights, names)
                ax.set(xlabel="Survey round", title=f"{title}: pool fitted by {score}")


def draw_differences(path: str, tables: Mapping[str, Table], names: Sequence[str]) -> None:
    """Draw each candidate's mean score minus the truth's, by level. The truth is named first."""
    with panels(path, len(tables), 1, width=8) as grid:
        for (ax,), (title, table) in zip(grid, tables.items(), strict=True):
            gaps = table.differences[1:, :-1]
            by_rival = dict(zip(names[1:], gaps, strict=True))
            entries = difference_lines(ax, table.levels, by_rival, names[0])
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.abs(gaps).max()) - 3))
            ax.set(title=title, ylabel="Mean score less the truth's")
            legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
