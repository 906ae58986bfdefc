"""Choosing one table from a file that holds several, one below another."""

from collections.abc import Iterator

from jaxscore.io.tables.headers import is_value
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import Row, file_error, option_hint, quoted


def select_table(
    rows: Iterator[Row], wanted: str | None, source: str, notices: list[str]
) -> Iterator[Row]:
    """Yield the rows of the table whose number is `wanted`, or whose caption contains it.

    The first table is the default, and a notice then lists the others.
    """
    captions, chosen = list[str](), list[int]()
    for number, caption, row in _numbered_rows(rows):
        if number > len(captions):
            captions.append(caption)
            named = wanted and not wanted.isdecimal() and wanted.casefold() in caption.casefold()
            if named or (wanted or "1") == str(number):
                chosen.append(number)
        if [number] == chosen:
            yield row
    listed = "; ".join(f"{i} {quoted(c)}" if c else str(i) for i, c in enumerate(captions[:20], 1))
    if captions and len(chosen) != 1:
        raise file_error(source, f"{wanted!r} does not name one table; they are {listed}")
    if captions[1:] and wanted is None:
        notices.append(
            f"{source}: read the first of {len(captions)} tables: {listed}. For another, pass "
            f"{option_hint('sheet', '2')}."
        )


def _numbered_rows(rows: Iterator[Row]) -> Iterator[tuple[int, str, Row]]:
    """Yield each row with the number and the caption of its table.

    A new table starts at a header that follows a caption, or at a different header that follows a
    blank line.
    """
    number, caption, previous = 1, "", 0
    header: list[str] | None = None
    # `count` is the number of data rows in this table, and `waiting` holds the rows of text since
    # the last data row. Each has its filled cells, and whether it follows a blank line.
    count, waiting = 0, list[tuple[Row, list[str], bool]]()
    for row in rows:
        line, cells = row
        after_gap, previous = line > previous + 1, line
        if count > 1 and not (after_gap or waiting) and len(cells) > 1 and cells[1]:
            yield number, caption, row
            continue
        filled = [cell.strip() for cell in cells if not is_missing(cell.strip())]
        if not any(map(is_value, filled)):
            waiting.append((row, filled, after_gap))
            continue
        place = next((i for i, (_, words, _) in enumerate(waiting) if words[1:]), None)
        if place is not None:
            above = [words[0] for _, words, _ in waiting[:place] if words]
            apart = any(gap for *_, gap in waiting[: place + 1])
            starts = count > 1 and (bool(above) or (apart and waiting[place][1] != header))
            if starts or header is None:
                captions = [words[0] for _, words, _ in waiting if len(words) == 1]
                number, caption, count = number + starts, (captions or [""])[-1], 0
                header = waiting[-1][1] if waiting[-1][1][1:] else waiting[place][1]
        yield from ((number, caption, one) for one, *_ in waiting)
        yield number, caption, row
        # A list of names and values above the data is not a table.
        count = count + (header is not None and (is_value(filled[0]) or len(filled) > 2))
        waiting = []
    yield from ((number, caption, one) for one, *_ in waiting)
