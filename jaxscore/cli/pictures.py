"""What `--plot` draws. No window is opened, so it needs no display."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.studies.survey import KERNELS, Gaps

_FORMATS = (".png", ".pdf", ".svg")
_MOST_STOCKS = 12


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


def draw_covar(path: str, returns: Any, stocks: Sequence[Any], units: str) -> list[str]:
    """A row a stock and a column a method. It returns its notices."""
    from jaxscore.plot import covar
    from jaxscore.plot._style import plain

    shown, market = stocks[:_MOST_STOCKS], returns.iloc[:, 0]
    with _panels(path, len(shown), 2) as grid:
        for row, stock in zip(grid, shown, strict=True):
            row[1].sharey(row[0])
            for ax, result in zip(row, stock.results.values(), strict=True):
                covar(result, market, returns[stock.name], label=f"{market.name}, {units}", ax=ax)
                plain(ax.title, f"{stock.name}: {ax.get_title()}")
    cut = f"{path} shows the first {len(shown)} stocks; choose others with --stocks."
    return [cut] if len(shown) < len(stocks) else []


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
