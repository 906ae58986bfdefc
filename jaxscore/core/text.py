"""Plain text that is safe to print."""

import math
from collections.abc import Sequence


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Plain text, with the first `labels` columns to the left and the figures to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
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
