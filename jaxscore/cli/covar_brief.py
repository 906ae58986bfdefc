"""Prints `jaxscore covar --brief`: the verdict, one line per stock, and the warnings."""

from collections.abc import Iterator, Mapping, Sequence

from jaxscore.cli.terminal import print_table
from jaxscore.core.text import day_name, wrapped
from jaxscore.risk._backtest_table import is_rejected
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies.covar import REFERENCE, Stock, ranked, ranks

_FEWEST_BREACHES = 5  # A verdict needs this many, either expected or seen.
_MOST_NAMES, _MOST_NOTICES = 4, 3
_TOO_FEW, _REJECTED = "too few", "rejected"


def _coverage(row: Mapping[str, float], design: Design) -> str:
    """Return what the test of the breach rate says of one row of the backtest."""
    expected = round(row["days"] * design.level * design.distress, 6)
    if max(expected, row["breaches"]) < _FEWEST_BREACHES:
        return _TOO_FEW
    return _REJECTED if is_rejected(row) else "passed"


def can_be_tested(stocks: Sequence[Stock], design: Design) -> bool:
    """Return whether any forecast has enough breaches, expected or seen, for a verdict."""
    rows = (row for stock in stocks for row in stock.backtest.values())
    return any(_coverage(row, design) != _TOO_FEW for row in rows)


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")


def verdict(stocks: Sequence[Stock], design: Design, advice: str) -> str:
    """Return the verdict on the fit by likelihood, with `advice` if its coverage is rejected."""
    rows = [stock.backtest[REFERENCE,] for stock in stocks]
    words = [_coverage(row, design) for row in rows]
    rate = sum(row["breaches"] for row in rows) / sum(row["days"] for row in rows)
    target = f"{100 * design.level * design.distress:.3g}%"
    breached = f"The CoVaR was breached on {rate:.2%} of days, against a target of {target}."
    if not (tested := len(words) - words.count(_TOO_FEW)):
        days = max(row["days"] for row in rows)
        return f"Verdict: {days:,} day(s) have too few events to test the coverage. {breached}"
    rejected = words.count(_REJECTED)
    sentence = (
        f"Verdict: coverage is rejected for {rejected} of {tested} stock(s), at the 5% level."
    )
    return " ".join(filter(None, [sentence, breached, advice if rejected else ""]))


def rank_labels(stocks: Sequence[Stock]) -> list[str]:
    """Return the ranks as text, in which "2=" marks a tie and "-" a stock without a forecast."""
    places = ranks(stocks)
    return ["-" if p is None else f"{p}{'=' * (places.count(p) > 1)}" for p in places]


def print_brief(
    stocks: Sequence[Stock], design: Design, of_stock: bool, units: str, advice: str
) -> None:
    """Print the verdict and the ranking, both from the fit by likelihood."""
    order, market = ranked(stocks), stocks[0].returns.columns[0]
    last = day_name(max(stock.returns.index[-1] for stock in stocks))
    what = f"each stock given {market}" if of_stock else f"{market} given each stock"
    print(wrapped(verdict(stocks, design, advice)), end="\n\n")
    print_table(
        f"The day after {last}: {what} in distress, in {units}. The copula is a {design.family}, "
        f"fitted by {REFERENCE}.",
        ["Rank", "Stock", "ΔCoVaR", "CoVaR", "CoES", "MES", "Breaches", "Coverage"],
        (
            [
                rank,
                stock.name,
                *(f"{risks[name][-1]:#.4g}" for name in ("delta_covar", "covar", "coes", "mes")),
                f"{row['breaches']:,}",
                _coverage(row, design),
            ]
            for rank, stock in zip(rank_labels(order), order, strict=True)
            for risks, row in [(stock.risks[REFERENCE], stock.backtest[REFERENCE,])]
        ),
        labels=2,
        whole=True,
    )


def first_notices(notices: Sequence[str]) -> list[str]:
    """Return the first few notices about the data, and one that counts the others."""
    if len(notices) <= _MOST_NOTICES + 1:
        return list(notices)
    rest = (
        f"There are {len(notices) - _MOST_NOTICES:,} more notices. Leave out --brief to see them."
    )
    return [*notices[:_MOST_NOTICES], rest]


def brief_fit_notices(stocks: Sequence[Stock]) -> Iterator[str]:
    """Yield one notice per kind of trouble in the fits by likelihood, for all the stocks."""
    fits = {stock.name: stock.risks[REFERENCE] for stock in stocks}
    for trouble, field, flag in (
        ("did not converge", "converged", False),
        ("ended at a bound", "at_bound", True),
    ):
        if names := [name for name, fit in fits.items() if fit[field][-1] == flag]:
            yield f"The next day's fit {trouble} for {_listed(names)}."
        if names := [name for name, fit in fits.items() if (fit[field][:-1] == flag).any()]:
            yield f"Some of the backtest's fits {trouble} for {_listed(names)}."
