"""Prints the commands' tables, notices and progress bars."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from jaxscore.core.progress import progress_bar
from jaxscore.core.text import aligned, printable, wrapped

T = TypeVar("T")


def print_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    labels: int = 1,
    whole: bool = False,
) -> None:
    """Print a title and an aligned table, whose first `labels` columns name the rows.

    With `whole`, a table that is wider than the page is still printed in one piece.
    """
    print(f"{wrapped(title)}\n{aligned(header, list(rows), labels, whole)}\n", flush=True)


def notify(notices: Iterable[str]) -> None:
    """Print each notice on its own line of stderr."""
    for notice in notices:
        print(f"Notice: {printable(notice)}", file=sys.stderr, flush=True)


def with_progress(items: Sequence[T], description: str) -> Iterator[T]:
    """Yield the items, and advance a progress bar after each one."""
    with progress_bar(description, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
