"""Formatting paragraphs, tables and numbers as plain text that is safe to print."""

import math
import textwrap
from collections.abc import Sequence

WIDTH = 80


def wrapped(text: str) -> str:
    """Wrap each line of the text as a paragraph that fits `WIDTH`."""
    lines = map(printable, text.split("\n"))
    return "\n".join(textwrap.fill(line, WIDTH, break_on_hyphens=False) for line in lines)


def aligned(
    header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1, whole: bool = False
) -> str:
    """Return a table, with the first `labels` columns aligned left and the others aligned right.

    Unless `whole` is set, columns that do not fit `WIDTH` continue in a further block, which
    repeats the labels.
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
    """Escape the control characters in a user's text, so that no terminal obeys them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def level_text(level: float) -> str:
    """Format a level to three digits, or near 1 so that its distance from 1 shows two digits."""
    digits = 1 + math.ceil(-math.log10(1 - level) - 1e-3) if 0.99 < level < 1 else 3
    return f"{level:.{max(digits, 3)}g}"


def day_name(label: object) -> str:
    """Format a date as YYYY-MM-DD, and any other label as a row's name."""
    return f"{label:%Y-%m-%d}" if hasattr(label, "year") else f"row {label}"


def pvalue_text(value: float) -> str:
    """Format a p-value to four decimals, with a dash for NaN."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
