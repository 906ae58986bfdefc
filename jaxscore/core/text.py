"""Plain text that is safe to print."""

import math
import textwrap
from collections.abc import Sequence

WIDTH = 80


def wrapped(text: str) -> str:
    """Each line as a paragraph that fits the width."""
    lines = map(printable, text.split("\n"))
    return "\n".join(textwrap.fill(line, WIDTH, break_on_hyphens=False) for line in lines)


def aligned(
    header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1, whole: bool = False
) -> str:
    """Plain text, with the first `labels` columns to the left and the figures to the right.

    Unless it is to stay `whole`, columns that do not fit go on in a further block, with the labels.
    """
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    for end in range(len(header), labels, -1):
        text = _block([line[:end] for line in lines], labels)
        if whole or end == labels + 1 or max(map(len, text.split("\n"))) <= WIDTH:
            rest = [line[:labels] + line[end:] for line in lines]
            return text if end == len(header) else f"{text}\n\n{aligned(rest[0], rest[1:], labels)}"
    return _block(lines, labels)


def _block(lines: list[list[str]], labels: int) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < labels else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def printable(text: str) -> str:
    """A user's text with its control characters spelled out, so that no terminal obeys them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def level_text(level: float) -> str:
    """Three digits; and near 1, where return periods lie, two of the distance from it."""
    digits = 1 + math.ceil(-math.log10(1 - level) - 1e-3) if 0.99 < level < 1 else 3
    return f"{level:.{max(digits, 3)}g}"


def day_name(label: object) -> str:
    return f"{label:%Y-%m-%d}" if hasattr(label, "year") else f"row {label}"


def pvalue_text(value: float) -> str:
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
