"""Reading a file's bytes within a size limit, and decoding them as text.

chardet tells both the type of a file and the encoding of its text. It may choose only Unicode or
Windows-1252, because a table has too few words to tell one code page from another.

The module also holds the options and the error messages that all the readers share.
"""

import gzip
import io
import os
import zipfile
import zlib
import zoneinfo
from pathlib import Path
from typing import NamedTuple, TypeAlias

import chardet

from jaxscore.core.text import printable

FilePath: TypeAlias = str | os.PathLike[str]
Row: TypeAlias = tuple[int, list[str]]
"""A row is a line number and the cells on that line."""

MAX_BYTES = 2**30  # for a file, and for its unpacked contents
PARQUET = "application/vnd.apache.parquet"
ZIP_TYPES = ("application/zip", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet")
_BLOCK_BYTES, _HEAD_BYTES = 2**22, 2**12
_PADDING = "\0\x1a"  # Some programs end a file with null bytes or with DOS's end-of-file mark.
_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")
_ENCODINGS = (*_WITH_BYTE_ORDER_MARK, "ascii", "utf-8", "utf-16-le", "utf-16-be", "cp1252")


class Dialect(NamedTuple):
    """The options that settle what a file leaves ambiguous. Each is None unless it was given."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    timezone: str | None = None

    @property
    def is_usual(self) -> bool:
        """Whether the options allow the fast readers, which take one table in plain UTF-8."""
        return not any((self.encoding, self.decimal, self.sheet))

    def checked(self) -> "Dialect":
        """Return the dialect, or raise ValueError if one of its options is invalid."""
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


def file_error(
    source: str, cause: str, line: int | None = None, column: str | None = None
) -> ValueError:
    """Return an error that names the file, the line and column if they are known, and the cause."""
    place = source + (f", line {line}" if line else "") + (f", column {column!r}" if column else "")
    return ValueError(printable(f"{place}: {cause}."))


def option_hint(name: str, value: str) -> str:
    """Return the words that show how to pass an option, on the command line and in Python."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r} in Python)"


def quoted(cell: str) -> str:
    """Return a cell in quotation marks, shortened to fit in a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def too_large(source: str, verb: str = "holds") -> ValueError:
    """Return the error for a file that is over the size limit."""
    return file_error(
        source, f"it {verb} more than the limit of {MAX_BYTES / 2**30:g} GiB; split it"
    )


def media_type(data: bytes) -> str | None:
    """Return the media type of a file that starts with these bytes, such as `PARQUET`."""
    # UTF-16 is left out of the candidates, because a small zip file can pass for it.
    found = chardet.detect(data, max_bytes=_HEAD_BYTES, include_encodings=["utf-8", "cp1252"])
    return found["mime_type"]


def first_bytes(path: FilePath) -> bytes:
    """Return enough of a file to tell its type, or nothing for a pipe, which is read only once."""
    if not Path(path).is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(_HEAD_BYTES)


def read_bytes(path: FilePath) -> bytes:
    """Return the file's contents, unpacked if it is a gzip file."""
    source = os.fspath(path)
    if Path(path).stat().st_size > MAX_BYTES:
        raise too_large(source)
    blocks, size = [], 0
    with open(path, "rb") as file:
        while block := file.read(_BLOCK_BYTES):  # A pipe has no size to check beforehand.
            blocks.append(block)
            if (size := size + len(block)) > MAX_BYTES:
                raise too_large(source)
    data = b"".join(blocks)
    return _gunzipped(data, source) if media_type(data) == "application/gzip" else data


def _gunzipped(data: bytes, source: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(_BLOCK_BYTES):  # Check the size before keeping any of the data.
                if stream.tell() > MAX_BYTES:
                    raise too_large(source, "unpacks to")
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise file_error(source, f"the gzip file is damaged ({error})") from None


def open_zip(file: FilePath | io.BytesIO, source: str) -> zipfile.ZipFile:
    """Open a zip file, after checking that its contents are within the size limit."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise file_error(source, "the zip file is damaged or incomplete") from None
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise too_large(source, "unpacks to")
    return archive


def decoded(data: bytes, source: str, encoding: str | None, notices: list[str]) -> str:
    """Return the bytes as text.

    The user's `encoding` overrides the detected one, unless the file has a byte-order mark.
    """
    # Everything but the padding is examined, since the only accent may be on the last line.
    size = len(data.rstrip(_PADDING.encode())) or 1
    found = chardet.detect(data, max_bytes=size, include_encodings=_ENCODINGS, compat_names=False)
    name = found["encoding"]
    if encoding and name not in _WITH_BYTE_ORDER_MARK:
        name = encoding
    if is_assumed := name == "cp1252" and not encoding:
        notices.append(
            f"{source} is not UTF-8, and was read as Windows-1252. If names look wrong, name its "
            f"code page, as with {option_hint('encoding', 'cp1250')}."
        )
    try:
        # Windows-1252 leaves five bytes undefined, which other code pages use for letters.
        text = name and data.decode(name, "replace" if is_assumed else "strict").rstrip(_PADDING)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise file_error(source, f"the text is not valid {name}; check --encoding", line) from None
    if text is None or "\0" in text:
        raise file_error(
            source,
            f"this is not a text table, since it holds binary data ({media_type(data)}). Unpack "
            "it, or save it as CSV or .xlsx. To convert GRIB, run cdo -f nc copy IN OUT.nc. If it "
            "is text, remove any null bytes and pass --encoding",
        )
    return text.replace("\ufeff", "")
