"""Reading forecasts from any kind of file. The kind is told from a file's first bytes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxscore.core.extras import imported
from jaxscore.io.archives.archive import Archive, Grouping, Request
from jaxscore.io.archives.archive_files import is_grid
from jaxscore.io.archives.labels import Times
from jaxscore.io.archives.npz import from_npz, names_in_npz
from jaxscore.io.archives.table_archive import read_tables
from jaxscore.io.tables.source import file_error


def read_forecasts(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    """Return the archive of these models' forecasts, from grids, an .npz file or tables."""
    files = [path for own in models.values() for path in own]
    if any(on_grids := [*map(is_grid, files)]):
        if not all(on_grids):
            other = str(files[on_grids.index(False)])
            raise file_error(other, "the other forecasts are NetCDF or Zarr; convert this file too")
        imported("xarray", "xarray")
        from jaxscore.io.archives.grid_archive import read_grids

        return read_grids(models, request)
    for path in files:
        if (names := names_in_npz(path)) is None:
            continue
        if files[1:] or request.obs_file:
            raise file_error(str(path), "an .npz file has no labels to join on; save it as NetCDF")
        grouping = Grouping.of(request, names, Times(None, None, None), "array")
        rows = from_npz(str(path), request.selection._replace(by=grouping.labels))
        return Archive(iter([{next(iter(models)): [rows]}]), 1, grouping, [], is_aligned=True)
    return read_tables(models, request)
