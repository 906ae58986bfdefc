"""The axes, colours, legends and labels that all the plots share."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any, TypeAlias

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

from jaxscore.core.text import printable
from jaxscore.engine.inputs import Kernel, smoother_of
from jaxscore.kernels import Dirac, Gaussian, Ramp

LegendEntry: TypeAlias = tuple[Artist | tuple[Artist, ...], object]
"""Something that was drawn, and its label in the legend."""

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#56B4E9", "#CC79A7", "#F0E442", "#555555")

GUIDE: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": ":"}
"""The style of a reference line, such as the diagonal that a calibrated forecast follows."""


def line_styles() -> Iterator[dict[str, Any]]:
    """Return an endless sequence of line styles, of which the first 40 all differ.

    The dashes vary along with the colours, so that the lines can be told apart in greyscale.
    """
    dashes = cycle(["-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))])
    return ({"color": c, "linestyle": d} for c, d in zip(cycle(COLOURS), dashes, strict=False))


def get_axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """Return `ax` after checking its projection, or the axes of a new figure if `ax` is None."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if getattr(ax, "name", None) != (projection or "rectilinear"):
        example = f'figure.add_subplot(projection="{projection}")' if projection else "subplots()"
        raise TypeError(f"ax must be one matplotlib Axes, such as {example} gives.")
    return ax


def plain(text: Text, value: object) -> None:
    """Set a Matplotlib text to a user's words, which are never parsed as mathtext or TeX."""
    text.set(text="\n".join(map(printable, str(value).split("\n"))), parse_math=False, usetex=False)


def legend(ax: Axes, entries: Sequence[LegendEntry], **options: Any) -> None:
    """Add a legend whose labels are shown as plain text.

    The labels are set after the legend is made, because Matplotlib hides one that starts with `_`.
    """
    options = {"fontsize": "small", "framealpha": 0.9, **options}
    box = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        plain(text, label)


def label_axes(ax: Axes, labels: Sequence[str] | None, y: object = None, dim: int = 2) -> None:
    """Name the variables on the axes. The default is the columns of `y`, if it is a DataFrame."""
    if labels is None:
        columns = getattr(y, "columns", ())
        labels = columns if len(columns) == dim else ("z₁", "z₂") if dim == 2 else ("z",)
    labels = [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != dim:
        raise ValueError(f"labels must name {dim} variable(s), not {len(labels)}.")
    for axis, label in zip((ax.xaxis, ax.yaxis), labels, strict=False):
        plain(axis.label, label)


def surface_name(kernel: Kernel) -> str:
    """Return the usual name of the surface g = f ∗ w that this kernel gives."""
    if smoother_of(kernel).is_step:
        return "Joint survival" if getattr(kernel, "upper", False) else "CDF"
    names = {Dirac: "Density", Ramp: "LPM", Gaussian: "Smoothed density"}
    return names.get(type(kernel), "g")
