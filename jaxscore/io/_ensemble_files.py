"""Reading ensembles from a file of any kind, and from tables in particular."""

import os
from pathlib import Path

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.io._ensemble_grids import floats_in, from_netcdf, from_npz, stripped
from jaxscore.io._ensemble_rows import Rows, Selection, from_columns
from jaxscore.io._numbers import numbers
from jaxscore.io._rows import require_cells
from jaxscore.io._source import MOST_BYTES, Dialect, FilePath, fault, open_zip, too_large
from jaxscore.io._table import read_table


def read_rows(path: FilePath, selection: Selection, dialect: Dialect) -> Rows:
    """The kind of file is told by its first bytes."""
    source, start = os.fspath(path), b""
    if Path(path).stat().st_size > MOST_BYTES:
        raise too_large(source)
    if Path(path).is_file():
        with open(path, "rb") as file:
            start = file.read(8)
    if start.startswith(b"PAR1"):
        return _from_parquet(source, selection)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return from_netcdf(source, selection)
    if start.startswith(b"\x93NUMPY"):
        raise fault(source, "a .npy file holds one array; save both with numpy.savez")
    if start.startswith(b"PK"):
        with open_zip(path, source) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return from_npz(source, selection)
    table = read_table(path, dialect)

    def text(column: int) -> np.ndarray:
        return table.cells[:, column].astype(object)

    place = "line", table.lines
    return from_columns(
        selection, table.names, lambda c: numbers(table, c), text, place, table.notices
    )


def _from_parquet(source: str, selection: Selection) -> Rows:
    parquet, arrow = imported("pyarrow.parquet", "parquet"), imported("pyarrow", "parquet")
    try:
        with parquet.ParquetFile(source) as file:
            require_cells(file.metadata.num_rows * file.metadata.num_columns, source)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if sum(group.total_byte_size for group in groups) > 2 * MOST_BYTES:
                raise too_large(source, "unpacks to")
            frame = file.read().to_pandas(ignore_metadata=True)
    except (arrow.ArrowException, OSError) as error:
        raise fault(source, f"the Parquet file is damaged ({error})") from None
    names = list(frame.columns)

    def floats(columns: list[int]) -> np.ndarray:
        return np.stack([floats_in(frame.iloc[:, j], source, names[j]) for j in columns], 1)

    place = "row", np.arange(1, len(frame) + 1)
    return from_columns(selection, names, floats, lambda j: stripped(frame.iloc[:, j]), place, [])
