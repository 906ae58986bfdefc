"""The rows of an .xlsx workbook, as a spreadsheet shows them."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from jaxscore.io._source import Row, fault, open_zip, option
from jaxscore.io._table import UNCALCULATED

_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/(?=main|relationships)")


def sheet_rows(
    data: bytes, source: str, name: str | None, notices: list[str], most: int
) -> Iterator[Row]:
    """Of the sheet with this name, or else the first visible one with a table."""
    sheets = {sheet.title: sheet for sheet in _opened(data, source).worksheets}
    if name is not None and name not in sheets:
        raise fault(source, f"there is no sheet {name!r}; the sheets are {', '.join(sheets)}")
    if not sheets:
        raise fault(source, "the workbook has no sheet of cells")
    if name is None:
        used = [title for title, sheet in sheets.items() if _has_table(sheet, source, most)]
        used = sorted(used or sheets, key=lambda title: sheets[title].sheet_state != "visible")
        name, hidden = used[0], sheets[used[0]].sheet_state != "visible"
        if used[1:] or hidden:
            advice = f" For another, pass {option('sheet', used[1])}." if used[1:] else ""
            notices.append(
                f"{source}: read {'the hidden ' if hidden else ''}sheet {name!r}.{advice}"
            )
    return _as_shown(sheets[name], source, most)


def _opened(data: bytes, source: str) -> Any:
    import openpyxl

    with open_zip(io.BytesIO(data), source) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise fault(
                source, "this archive is not an .xlsx workbook; unpack it or save it as CSV"
            )
        try:
            file = (
                _transitional(archive)
                if _STRICT.search(archive.read("_rels/.rels"))
                else io.BytesIO(data)
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which are not read
                return openpyxl.load_workbook(file, read_only=True, data_only=True)
        except Exception as error:  # its parsers raise many kinds
            raise fault(source, f"the workbook cannot be opened ({error})") from None


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """A strict workbook with the namespaces that openpyxl knows."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(
                name, _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", archive.read(name))
            )
    return file


def _has_table(sheet: Any, source: str, most: int) -> bool:
    wide = [sum(map(bool, cells)) > 1 for _, cells in islice(_cells(sheet, source, most), 100)]
    return sum(wide) > 1


def _as_shown(sheet: Any, source: str, most: int) -> Iterator[Row]:
    """A merged range has its value in every cell, unless it is a title or a note."""
    merged, uncalculated = _marks(sheet, source)
    active: list[tuple[int, int, int, str]] = []
    for line, cells in _cells(sheet, source, most):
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
    cells += [""] * (last - len(cells))
    cells[first - 1 : last] = [text] * (last - first + 1)


def _marks(sheet: Any, source: str) -> tuple[dict[int, list[Any]], dict[int, list[int]]]:
    """By row: the merged ranges that start there, and the formulas with no stored value.

    openpyxl's streaming reader shows neither.
    """
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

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
        raise fault(source, f"the workbook is damaged ({error})") from None
    return merged, uncalculated


def _cells(sheet: Any, source: str, most: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # what a workbook declares can be wrong either way
    count = 0
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if (count := count + len(values) + 1) > most:
                break
            yield line, [_text(value) for value in values]
        else:
            return
    except Exception as error:
        raise fault(source, f"the workbook is damaged ({error})") from None
    raise fault(source, f"the sheet has more than the limit of {most:,} cells")


def _text(value: Any) -> str:
    if isinstance(value, float):  # never in a form that could be taken for thousands
        text = repr(value)
        return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
