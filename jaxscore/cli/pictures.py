"""What `--plot` draws. No window is opened, so it needs no display."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxscore.cli.covar_report import ranked
from jaxscore.cli.score_values import COVERAGE
from jaxscore.core.extras import imported
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies.covar import REFERENCE, Stock
from jaxscore.studies.survey import KERNELS, Gaps

_FORMATS = (".png", ".pdf", ".svg")
_MOST_PANELS = 12


def add_option(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what}, as PNG, PDF or SVG")


def check(arguments: argparse.Namespace, inputs: Sequence[Any]) -> None:
    """Raise now whatever drawing would raise after the work."""
    if arguments.plot is None:
        return
    from jaxscore.io._output import check_output

    check_output(arguments.plot, inputs)
    if Path(arguments.plot).suffix.lower() not in _FORMATS:
        raise ValueError(f"{arguments.plot}: --plot must end in one of {', '.join(_FORMATS)}.")
    if Path(arguments.plot).resolve() == Path(getattr(arguments, "out", None) or ".").resolve():
        raise ValueError("--plot and --out name the same file.")
    imported("matplotlib", "plot")


@contextmanager
def _panels(path: str, rows: int, columns: int, width: float = 6.5) -> Iterator[Any]:
    from matplotlib.figure import Figure

    from jaxscore.io._output import replacing

    figure = Figure((width * columns, 3.6 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)


def draw_covar(
    path: str, stocks: Sequence[Stock], design: Design, of_stock: bool, units: str
) -> list[str]:
    """The ranking, and a panel a stock with both methods. It returns its notices."""
    from jaxscore.plot._risk import covar_lines, ranking
    from jaxscore.plot._style import plain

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


def draw_scores(path: str, tally: Any) -> None:
    """Each score by group, then the calibration of the quantiles and of each model's members."""
    from jaxscore.cli.score_report import sampling_of
    from jaxscore.plot import rank_histogram, scores_by_group
    from jaxscore.plot._calibration import quantile_coverage
    from jaxscore.plot._style import plain

    sums, (by, cluster, _) = tally.sums(), tally.grouping
    sums = {key: own for key, own in sums.items() if not key.startswith(COVERAGE)}
    counts = tally.calibration.items()
    ranks = [(model, own) for (model, levels), own in counts if levels is None][:_MOST_PANELS]
    quantiles = {
        model: (levels, own[0] / np.maximum(own[1], 1)) for (model, levels), own in counts if levels
    }
    total = len(sums) + bool(quantiles) + len(ranks)
    with _panels(path, -(-total // 2), 2) as grid:
        axes = iter(grid.flat)
        for (key, own), ax in zip(sums.items(), axes, strict=False):
            weights, clusters = sampling_of(own, cluster)
            groups = _axis_labels(own.labels[by])
            scores_by_group(
                own.means,
                groups,
                cluster=clusters,
                case_weights=weights,
                label=", ".join(by) or " ",
                ax=ax,
            )
            ax.set_title(f"{key}, with 95% intervals")
        if quantiles:
            quantile_coverage(next(axes), quantiles)
        for (model, own), ax in zip(ranks, axes, strict=False):
            plain(rank_histogram(own, ax=ax).title, f"Ranks: {model}")
        for ax in axes:
            ax.remove()


def _axis_labels(labels: Any) -> np.ndarray:
    """Numbers or times where the one label holds those, and otherwise text."""
    import pandas as pd

    if len(labels.columns) == 1 and not (own := labels.iloc[:, 0]).isna().any():
        numbers = own if own.dtype.kind in "mM" else pd.to_numeric(own, errors="coerce")
        if not numbers.isna().any():
            return numbers.to_numpy()
    return np.array([", ".join(map(str, row)) or "All cases" for row in labels.to_numpy(object)])


def draw_pools(path: str, studied: Mapping[str, Any], results: Mapping[str, Gaps]) -> None:
    """A row a variable, and a column for each score that the pool is fitted by."""
    from jaxscore.plot._series import stacked_weights

    with _panels(path, len(studied), len(KERNELS)) as grid:
        for row, (title, panel) in zip(grid, studied.items(), strict=True):
            years = np.array([int(name[:4]) + (int(name[5]) - 1) / 4 for name in panel.rounds])
            names = [f"Forecaster {who}" for who in panel.forecasters]
            for ax, score, weights in zip(row, KERNELS, results[title].weights, strict=True):
                stacked_weights(ax, years[-len(weights) :], weights, names)
                ax.set(xlabel="Survey round", title=f"{title}: pool fitted by {score}")


def draw_differences(path: str, tables: Mapping[str, Any], names: Sequence[str]) -> None:
    """The truth is the first of the candidates."""
    from jaxscore.plot._comparisons import difference_lines
    from jaxscore.plot._style import legend

    with _panels(path, len(tables), 1, width=8) as grid:
        for (ax,), (title, table) in zip(grid, tables.items(), strict=True):
            gaps = table.differences[1:, :-1]
            entries = difference_lines(
                ax, table.levels, dict(zip(names[1:], gaps, strict=True)), names[0]
            )
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.abs(gaps).max()) - 3))
            ax.set(title=title, ylabel="Mean score less the truth's")
            legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
