"""Reading forecasts and observations of any kind. A file's kind is told from its first bytes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxscore.core.extras import imported
from jaxscore.io.archives.archive import Archive, Request, Source
from jaxscore.io.archives.archive_files import is_grid
from jaxscore.io.archives.npz import names_in_npz, read_npz
from jaxscore.io.archives.observations import InTable, Observations, OnGrid
from jaxscore.io.archives.selection import named_by
from jaxscore.io.archives.table_archive import read_tables
from jaxscore.io.tables.source import file_error


def read_forecasts(
    sources: Mapping[str, Source], observed: tuple[str, Source] | None, request: Request
) -> Archive:
    """Return the archive of each model's source. `observed` is a name and a source, if given."""
    if observed is None and (request.weekly or request.join):
        raise ValueError("--weekly and --join apply to separate observations, so pass --obs-file.")
    like = [name for group in request.values for name in group]
    observations = None
    if observed is not None and _files(observed[1]) & {
        p for a in sources.values() for p in _files(a)
    }:
        observations = _observations(*observed, like, request)
        sources = _without_observations(sources, observed[1], observations, like)
    if _are_grids(sources):
        imported("xarray", "xarray")
        from jaxscore.io.archives.grid_archive import read_grids
        from jaxscore.io.archives.grid_models import default_forecasts, open_source

        sets = {name: open_source(source) for name, source in sources.items()}
        like = like or default_forecasts(next(iter(sets.values())))
        observations = observations or (observed and _observations(*observed, like, request))
        return read_grids(sources, sets, observations, request)
    files = [path for own in sources.values() if isinstance(own, Sequence) for path in own]
    # Telling a file's type is slow, so a hub's many CSV files are taken at their word.
    for path in (path for path in files if path.suffix.lower() != ".csv" or not files[1:]):
        if (names := names_in_npz(path)) is None:
            continue
        if files[1:] or len(sources) > 1 or observed:
            raise file_error(str(path), "an .npz file has no labels to join on; save it as NetCDF")
        return read_npz(next(iter(sources)), str(path), names, request)
    like = [group[0] for group in request.values if len(group) == 1]
    observations = observations or (observed and _observations(*observed, like, request))
    return read_tables(sources, observations, request)


def _files(source: Source) -> set[Path]:
    return {path.resolve() for path in source} if isinstance(source, Sequence) else set()


def _are_grids(sources: Mapping[str, Source]) -> bool:
    """Return whether the sources are grids, or raise an error if only some of them are."""
    kinds = dict[str, bool]()
    for name, source in sources.items():
        if isinstance(source, Sequence):
            kinds |= {str(path): is_grid(path) for path in source}
        else:
            kinds[name] = not isinstance(source, pd.DataFrame)
    if len(set(kinds.values())) > 1:
        table = min(kinds, key=kinds.__getitem__)
        raise file_error(table, "the other forecasts are NetCDF or Zarr; convert this file too")
    return any(kinds.values())


def _observations(name: str, source: Source, like: Sequence[str], request: Request) -> Observations:
    if not _are_grids({name: source}):
        return InTable(name, source, like, request)
    imported("xarray", "xarray")
    from jaxscore.io.archives.grid_models import open_source

    return OnGrid(name, open_source(source), like, request)


def _without_observations(
    sources: Mapping[str, Source], observed: Source, observations: Observations, like: Sequence[str]
) -> Mapping[str, Source]:
    """Return the sources without the observations' files, which a shell's pattern may have matched.

    A file stays if it holds forecasts as well.
    """
    if any(named_by(pattern, observations.others) for pattern in like):
        return sources
    unwanted, kept = _files(observed), dict[str, Source]()
    for name, source in sources.items():
        if not isinstance(source, Sequence):
            kept[name] = source
        elif files := [path for path in source if path.resolve() not in unwanted]:
            kept[name] = files
    if kept:
        observations.notices.append(
            f"{observations.source} holds the observations, so it is not a model."
        )
    return kept or sources
