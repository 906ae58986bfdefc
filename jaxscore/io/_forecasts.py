"""Reading forecasts from files of any kind. The kind is told by a file's first bytes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxscore.io._archive import Archive, Grouping, Request
from jaxscore.io._archive_files import is_grid
from jaxscore.io._labels import Times
from jaxscore.io._npz import from_npz, names_in_npz
from jaxscore.io._source import fault
from jaxscore.io._table_archive import read_tables


def read_forecasts(models: Mapping[str, Sequence[Path]], request: Request) -> Archive:
    files = [path for own in models.values() for path in own]
    if any(on_grids := [*map(is_grid, files)]):
        if not all(on_grids):
            other = files[on_grids.index(False)]
            raise fault(
                str(other), "it is no grid, as other forecasts are; convert them to one kind"
            )
        from jaxscore.io._grid_archive import read_grids  # which needs an extra

        return read_grids(models, request)
    for path in files:
        if (names := names_in_npz(path)) is None:
            continue
        if files[1:] or request.obs_file:
            raise fault(str(path), "an .npz file has no labels to join on; save it as NetCDF")
        grouping = Grouping.of(request, names, Times(None, None, None), "array")
        rows = from_npz(str(path), request.selection._replace(by=grouping.labels))
        return Archive(iter([{next(iter(models)): [rows]}]), 1, grouping, [], is_aligned=True)
    return read_tables(models, request)
