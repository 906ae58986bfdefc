"""Saving a figure of several panels. No window is opened, so no display is needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxscore.io._output import replacing
from jaxscore.io.tables.source import FilePath

MOST_PANELS = 12


@contextmanager
def panels(
    path: FilePath, rows: int, columns: int, width: float = 6.5, height: float = 3.6
) -> Iterator[np.ndarray]:
    """Yield a grid of axes, and save the figure to `path` once they have been drawn on."""
    figure = Figure((width * columns, height * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)
