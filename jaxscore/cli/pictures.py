"""Draws the pictures of `--plot`. No window is opened, so no display is needed.

This module needs matplotlib, so a command imports it only when there is a picture to draw.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxscore.io._output import replacing
from jaxscore.plot import rank_histogram, scores_by_group
from jaxscore.plot._calibration import quantile_coverage
from jaxscore.plot._comparisons import difference_lines
from jaxscore.plot._risk import covar_lines, ranking
from jaxscore.plot._series import stacked_weights
from jaxscore.plot._style import legend, plain
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies.covar import REFERENCE, Stock, ranked
from jaxscore.studies.simulation import Table
from jaxscore.studies.survey import KERNELS, PoolResults, Variable
from jaxscore.verification.case_scores import COVERAGE
from jaxscore.verification.tally import Tally

_MOST_PANELS = 12


@contextmanager
def _panels(path: str, rows: int, columns: int, width: float = 6.5) -> Iterator[np.ndarray]:
    """Yield a grid of axes, and save the figure to `path` once they have been drawn on."""
    figure = Figure((width * columns, 3.6 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)


def draw_covar(
    path: str, stocks: Sequence[Stock], design: Design, of_stock: bool, units: str
) -> list[str]:
    """Draw the ranking, then one panel per stock. Return a notice if some stocks are left out."""
    order = ranked(stocks)
    shown = order[:_MOST_PANELS]
    with _panels(path, 1 + len(shown), 1, width=11) as grid:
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


def draw_scores(path: str, tally: Tally) -> None:
    """Draw each score by group, then the coverage of the quantiles and the rank histograms."""
    by, cluster, _ = tally.grouping
    scores = {name: one for name, one in tally.totals().items() if not name.startswith(COVERAGE)}
    counts = tally.calibration.items()
    ranks = [(model, n) for (model, levels), n in counts if levels is None][:_MOST_PANELS]
    quantiles = {
        model: (levels, n[0] / np.maximum(n[1], 1)) for (model, levels), n in counts if levels
    }
    total = len(scores) + bool(quantiles) + len(ranks)
    with _panels(path, -(-total // 2), 2) as grid:
        axes = iter(grid.flat)
        for (score, totals), ax in zip(scores.items(), axes, strict=False):
            weights, clusters = totals.sampling(cluster)
            groups, label = _axis_labels(totals.labels[by]), ", ".join(by) or " "
            scores_by_group(
                totals.means, groups, cluster=clusters, case_weights=weights, label=label, ax=ax
            )
            ax.set_title(f"{score}, with 95% intervals")
        if quantiles:
            quantile_coverage(next(axes), quantiles)
        for (model, histogram), ax in zip(ranks, axes, strict=False):
            plain(rank_histogram(histogram, ax=ax).title, f"Ranks: {model}")
        for ax in axes:
            ax.remove()


def _axis_labels(labels: pd.DataFrame) -> np.ndarray:
    """Return numbers or times if there is one label and it holds those, and otherwise text."""
    if len(labels.columns) == 1 and not (label := labels.iloc[:, 0]).isna().any():
        numbers = label if label.dtype.kind in "mM" else pd.to_numeric(label, errors="coerce")
        if not numbers.isna().any():
            return numbers.to_numpy()
    return np.array([", ".join(map(str, row)) or "All cases" for row in labels.to_numpy(object)])


def draw_pools(
    path: str, variables: Mapping[str, Variable], results: Mapping[str, PoolResults]
) -> None:
    """Draw the pools' weights, with one row per variable and one column per fitted score."""
    with _panels(path, len(variables), len(KERNELS)) as grid:
        for row, (title, variable) in zip(grid, variables.items(), strict=True):
            years = np.array([int(name[:4]) + (int(name[5]) - 1) / 4 for name in variable.rounds])
            names = [f"Forecaster {who}" for who in variable.forecasters]
            for ax, score, weights in zip(row, KERNELS, results[title].weights, strict=True):
                stacked_weights(ax, years[-len(weights) :], weights, names)
                ax.set(xlabel="Survey round", title=f"{title}: pool fitted by {score}")


def draw_differences(path: str, tables: Mapping[str, Table], names: Sequence[str]) -> None:
    """Draw each candidate's mean score minus the truth's, by level. The truth is named first."""
    with _panels(path, len(tables), 1, width=8) as grid:
        for (ax,), (title, table) in zip(grid, tables.items(), strict=True):
            gaps = table.differences[1:, :-1]
            by_rival = dict(zip(names[1:], gaps, strict=True))
            entries = difference_lines(ax, table.levels, by_rival, names[0])
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.abs(gaps).max()) - 3))
            ax.set(title=title, ylabel="Mean score less the truth's")
            legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
