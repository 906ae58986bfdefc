"""A progress bar for long computations, drawn on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    description: str, total: int, shown: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by an amount. By default only a terminal shows it."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=shown is None, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
