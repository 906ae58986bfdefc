"""Reading the rows of an .xlsx workbook as a spreadsheet program shows them."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries
from openpyxl.worksheet.worksheet import Worksheet

from jaxscore.io.tables.source import Row, file_error, open_zip, option_hint
from jaxscore.io.tables.table import UNCALCULATED

_Ranges = dict[int, list[tuple[int, int, int]]]
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/(?=main|relationships)")


def sheet_rows(
    data: bytes, source: str, name: str | None, notices: list[str], max_cells: int
) -> Iterator[Row]:
    """Return the rows of the sheet `name`, or else of the first visible sheet with a table."""
    sheets = {sheet.title: sheet for sheet in _opened(data, source).worksheets}
    if name is not None and name not in sheets:
        raise file_error(source, f"there is no sheet {name!r}; the sheets are {', '.join(sheets)}")
    if not sheets:
        raise file_error(source, "the workbook has no sheet of cells")
    if name is None:
        used = [title for title, sheet in sheets.items() if _has_table(sheet, source, max_cells)]
        used = sorted(used or sheets, key=lambda title: sheets[title].sheet_state != "visible")
        name, hidden = used[0], sheets[used[0]].sheet_state != "visible"
        if used[1:] or hidden:
            advice = f" For another, pass {option_hint('sheet', used[1])}." if used[1:] else ""
            kind = "the hidden sheet" if hidden else "sheet"
            notices.append(f"{source}: read {kind} {name!r}.{advice}")
    return _as_shown(sheets[name], source, max_cells)


def _opened(data: bytes, source: str) -> openpyxl.Workbook:
    """Return the workbook, opened so that its cells are read as they are needed."""
    with open_zip(io.BytesIO(data), source) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise file_error(source, "this is not an .xlsx workbook; unpack it or save it as CSV")
        try:
            is_strict = _STRICT.search(archive.read("_rels/.rels"))
            file = _transitional(archive) if is_strict else io.BytesIO(data)
            # The warnings are about styles and extensions, which are not read.
            with warnings.catch_warnings(action="ignore"):
                return openpyxl.load_workbook(file, read_only=True, data_only=True)
        except Exception as error:  # openpyxl's parsers raise many kinds of error.
            raise file_error(source, f"the workbook cannot be opened ({error})") from None


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """Return a copy of a Strict Open XML workbook that uses the namespaces openpyxl knows."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", archive.read(name))
            copy.writestr(name, part)
    return file


def _has_table(sheet: Worksheet, source: str, max_cells: int) -> bool:
    """Return whether at least two of the sheet's first 100 rows have several filled cells."""
    wide = [sum(map(bool, cells)) > 1 for _, cells in islice(_cells(sheet, source, max_cells), 100)]
    return sum(wide) > 1


def _as_shown(sheet: Worksheet, source: str, max_cells: int) -> Iterator[Row]:
    """Yield the rows, with the value of a merged range repeated in each of its cells.

    A range that is alone in its row is a title or a note, so its value is not repeated.
    """
    merged, uncalculated = _merges_and_formulas(sheet, source)
    active: list[tuple[int, int, int, str]] = []
    for line, cells in _cells(sheet, source, max_cells):
        active = [span for span in active if span[2] >= line]
        for column in uncalculated.get(line, ()):
            _fill(cells, column, column, UNCALCULATED)
        is_alone = sum(map(bool, cells)) + len(active) <= 1
        for first, last, bottom in merged.get(line, ()):
            if first <= len(cells) and not (is_alone and last > first):
                active.append((first, last, bottom, cells[first - 1]))
        for first, last, _, text in active:
            _fill(cells, first, last, text)
        yield line, cells


def _fill(cells: list[str], first: int, last: int, text: str) -> None:
    """Write `text` into the cells from `first` to `last`, which are counted from 1."""
    cells += [""] * (last - len(cells))
    cells[first - 1 : last] = [text] * (last - first + 1)


def _merges_and_formulas(sheet: Worksheet, source: str) -> tuple[_Ranges, dict[int, list[int]]]:
    """Return the merged ranges and the formulas that have no stored value, each keyed by row.

    A range is its first column, last column and bottom row, and is listed under its top row. A
    formula is given by its column. The sheet's XML is read directly, because openpyxl's streaming
    reader shows neither.
    """
    merged, uncalculated = defaultdict(list), defaultdict(list)
    try:
        with sheet._get_source() as file:
            text = file.read()
        if not re.search(rb"<(?:\w+:)?(?:f|mergeCell)[ >/]", text):
            return {}, {}
        for _, node in ElementTree.iterparse(io.BytesIO(text)):
            tag = node.tag.rpartition("}")[2]
            if tag == "mergeCell":
                first, top, last, bottom = range_boundaries(node.get("ref"))
                merged[top].append((first, last, bottom))
            elif tag == "c" and node.find("{*}f") is not None and node.get("r"):
                value = node.findtext("{*}v")
                if value is None or not (value or node.get("t") == "str"):
                    row, column = coordinate_to_tuple(node.get("r"))
                    uncalculated[row].append(column)
            elif tag == "row":
                node.clear()
    except (ElementTree.ParseError, zipfile.BadZipFile, zlib.error, ValueError) as error:
        raise file_error(source, f"the workbook is damaged ({error})") from None
    return merged, uncalculated


def _cells(sheet: Worksheet, source: str, max_cells: int) -> Iterator[Row]:
    """Yield the rows as they are stored, and raise an error after `max_cells` cells."""
    sheet.reset_dimensions()  # The size that a workbook declares can be too large or too small.
    count = 0
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if (count := count + len(values) + 1) > max_cells:
                break
            yield line, [_text(value) for value in values]
        else:
            return
    except Exception as error:
        raise file_error(source, f"the workbook is damaged ({error})") from None
    raise file_error(source, f"the sheet has more than the limit of {max_cells:,} cells")


def _text(value: object) -> str:
    """Return a cell's value as text that the readers of numbers and dates read back exactly."""
    if isinstance(value, float):  # Write 1.234 as 1.2340, which cannot be taken for 1234.
        text = repr(value)
        return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
