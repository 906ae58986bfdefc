"""From a path to text, within limits."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
import zoneinfo
from pathlib import Path
from typing import NamedTuple, TypeAlias

from jaxscore.core.text import printable

FilePath: TypeAlias = str | os.PathLike[str]
Row: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""

MOST_BYTES = 2**30  # of a file, and of what it unpacks to
_PIECE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAVE_AS_CSV = "save the table as CSV"
_OTHER_FORMATS = (  # their first bytes, their name, and what to do
    (
        rb"[ -~\x01\r\n]{0,80}GRIB[\s\S]{3}[\x01\x02]",
        "GRIB",
        "convert it, as with cdo -f nc copy IN OUT.nc",
    ),
    (rb"[ -~\x01\r\n]{0,80}BUFR[\s\S]{3}[\x02-\x04]", "BUFR", "export it with ecCodes or pdbufr"),
    (rb"\x0e\x03\x13\x01", "HDF4", "convert it with h4tonccf"),
    (rb"\xd0\xcf\x11\xe0", "an .xls or password-protected workbook", "save it as .xlsx"),
    (rb"ARROW1|FEA1", "Arrow or Feather", "save it as Parquet"),
    (rb"SQLite format 3", "an SQLite database", _SAVE_AS_CSV),
    (rb"RD[AXB]\d\n|X\n\0\0\0", "R data", "save it with write.csv"),
    (rb"MATLAB \d", "MATLAB data", "save it with writetable"),
    (rb"<stata_dta>", "Stata data", "save it with export delimited"),
    (rb"\x80[\x02-\x05]", "a pickle", "save it with to_csv or numpy.savez"),
    (rb"\x93NUMPY", "a .npy file of one array", "save all arrays with numpy.savez"),
    (rb"%PDF", "PDF", _SAVE_AS_CSV),
    (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf",
        "a bzip2, xz, zstd or 7z archive",
        "unpack it",
    ),
    (rb"PAR1", "Parquet, packed or in place of a text table", f"unpack it, or {_SAVE_AS_CSV}"),
    (
        rb"CDF[\x01\x02\x05]|\x89HDF",
        "NetCDF, packed or in place of a table",
        f"unpack it, or {_SAVE_AS_CSV}",
    ),
)


class Dialect(NamedTuple):
    """What a file may leave ambiguous. Each is None unless the user has said."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    timezone: str | None = None

    def checked(self) -> "Dialect":
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f'date_order must be "dmy", "mdy" or "ymd", not {self.date_order!r}.')
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f"There is no encoding named {self.encoding!r}.") from None
        try:
            zoneinfo.ZoneInfo(self.timezone) if self.timezone else None
        except (LookupError, ValueError, OSError):
            raise ValueError(
                f"There is no time zone {self.timezone!r}; name one such as Europe/Paris."
            ) from None
        return self


def fault(
    source: str, cause: str, line: int | None = None, column: str | None = None
) -> ValueError:
    place = [
        source,
        *([f"line {line}"] if line else []),
        *([f"column {column!r}"] if column else []),
    ]
    return ValueError(printable(f"{', '.join(place)}: {cause}."))


def option(name: str, value: str) -> str:
    """How to pass an option, on the command line and in Python."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r} in Python)"


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def too_large(source: str, verb: str = "holds") -> ValueError:
    return fault(source, f"it {verb} more than the limit of {MOST_BYTES / 2**30:g} GiB; split it")


def refuse_other_formats(data: bytes, source: str) -> None:
    for start, name, advice in _OTHER_FORMATS:
        if re.match(start, data):
            raise fault(source, f"this is {name}, which is not read; {advice}")


def read_bytes(path: FilePath) -> bytes:
    """The file's contents, unpacked if it is gzip."""
    source = os.fspath(path)
    if Path(path).stat().st_size > MOST_BYTES:
        raise too_large(source)
    pieces, size = [], 0
    with open(path, "rb") as file:
        while piece := file.read(_PIECE):  # a pipe has no size to check beforehand
            pieces.append(piece)
            if (size := size + len(piece)) > MOST_BYTES:
                raise too_large(source)
    data = b"".join(pieces)
    return _gunzipped(data, source) if data.startswith(b"\x1f\x8b") else data


def _gunzipped(data: bytes, source: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(_PIECE):  # measured before any of it is kept
                if stream.tell() > MOST_BYTES:
                    raise too_large(source, "unpacks to")
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise fault(source, f"the gzip file is damaged ({error})") from None


def open_zip(file: FilePath | io.BytesIO, source: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise fault(source, "the zip file is damaged or incomplete") from None
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise too_large(source, "unpacks to")
    return archive


def decoded(data: bytes, source: str, encoding: str | None, notices: list[str]) -> str:
    """A byte-order mark decides, then the user; then UTF-8, and last Windows-1252."""
    name = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:2000]
    if name is None and head.count(0) > len(head) / 4:
        name = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(name or "utf-8")
    except UnicodeDecodeError as error:
        if name is not None:
            line = data.count(b"\n", 0, error.start) + 1
            raise fault(source, f"the text is not valid {name}", line) from None
        text = data.decode("cp1252", "replace")
        notices.append(
            f"{source} is not UTF-8, and was read as Windows-1252. If names look wrong, name its "
            f"code page, as with {option('encoding', 'cp1250')}."
        )
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise fault(source, "this is not a text table; save it as CSV or .xlsx")
    return text
