"""What the pictures share: axes, colours, and text that is never taken for markup."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any, TypeAlias

from jaxscore.core.extras import imported
from jaxscore.core.text import printable
from jaxscore.kernels import Dirac, Gaussian, Ramp
from jaxscore.scores.inputs import Kernel

Axes: TypeAlias = Any
"""Matplotlib's axes."""

imported("matplotlib", "plot")

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#56B4E9", "#CC79A7", "#F0E442", "#555555")


def styles() -> Iterable[dict[str, Any]]:
    """The dashes differ too, for print in grey, and so that 40 lines are all unlike."""
    dashes = cycle(["-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))])
    return ({"color": c, "linestyle": d} for c, d in zip(cycle(COLOURS), dashes, strict=False))


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if getattr(ax, "name", None) != (projection or "rectilinear"):
        made = f'figure.add_subplot(projection="{projection}")' if projection else "subplots()"
        raise TypeError(f"ax must be one matplotlib Axes, such as {made} gives.")
    return ax


def plain(text: Any, value: Any) -> None:
    """Set a matplotlib Text to a user's words."""
    text.set(text="\n".join(map(printable, str(value).split("\n"))), parse_math=False, usetex=False)


def legend(ax: Axes, entries: Sequence[tuple[Any, Any]], **options: Any) -> None:
    """The words are set afterwards, since matplotlib hides a label that starts with `_`."""
    options = {"fontsize": "small", "framealpha": 0.9} | options
    box = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        plain(text, label)


def name_axes(ax: Axes, labels: Sequence[str] | None, y: Any = None, dim: int = 2) -> None:
    """By default the names are those of a DataFrame of observations."""
    if labels is None and len(getattr(y, "columns", ())) == dim:
        labels = y.columns
    if labels is None:
        labels = ("z₁", "z₂") if dim == 2 else ("z",)
    labels = [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != dim:
        raise ValueError(f"labels must name {dim} variable(s), not {len(labels)}.")
    for axis, label in zip((ax.xaxis, ax.yaxis), labels, strict=False):
        plain(axis.label, label)


def surface_name(kernel: Kernel) -> str:
    if kernel._is_step:
        return "Joint survival" if getattr(kernel, "upper", False) else "CDF"
    names = {Dirac: "Density", Ramp: "LPM", Gaussian: "Smoothed density"}
    return names.get(type(kernel), "g")
