"""Finding which files hold which model's forecasts.

NetCDF is the one type that is recognised here by its first bytes. chardet, puremagic and filetype
do not know the classic NetCDF formats, and pure-magic-rs does not know the 64-bit data format.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxscore.io.tables.source import FilePath, file_error, first_bytes

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|dat|xlsx|gz|parquet|pq|npz|nc4?|cdf|h5|zarr|gri?b2?))+$", re.I
)
_DATE = re.compile(r"[-_. ]*(?<![A-Za-z\d])\d{4}[-_\dTZ]*(?![A-Za-z\d])[-_. ]*|(?<=[A-Za-z])\d{6,}")


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def is_grid(path: FilePath) -> bool:
    """Return whether the path is a NetCDF file or a Zarr store."""
    starts = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    return _is_zarr(Path(path)) or first_bytes(path).startswith(starts)


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield the data files and Zarr stores under a folder, leaving out hidden files and READMEs."""
    for path in sorted(folder.iterdir()):
        if path.name.lower().startswith((".", "~", "_", "readme", "licen")):
            continue
        if path.is_dir() and not _is_zarr(path):
            is_loop = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
            if not is_loop:
                yield from _files_in(path)
        elif _SUFFIXES.search(path.name) or path.is_dir():
            yield path


def files_at(path: FilePath) -> list[Path]:
    """Return the file or Zarr store at a path, or else the data files under that folder."""
    if not Path(path).is_dir() or _is_zarr(Path(path)):
        return [Path(path)]
    if not (found := list(_files_in(Path(path)))):
        raise file_error(str(path), "the folder holds no file of data")
    return found


def _undated(name: str) -> str:
    """Return a file's or folder's name without dates, suffixes or a partition's "key=" prefix."""
    return _DATE.sub(" ", _SUFFIXES.sub("", name.rpartition("=")[2])).strip()


def _is_named_after_folder(file: Path) -> bool:
    """Return whether the name is a date and the folder's name, as in a-2023/2024-01-06-a-2023.csv.

    That is how hubs name their files, and any year in such a folder's name is part of the model's.
    """
    folder, stem = file.absolute().parent.name, _SUFFIXES.sub("", file.name)
    is_dated = stem.endswith(folder) and _DATE.fullmatch(stem.removesuffix(folder))
    return bool(is_dated and _undated(folder))


def find_model_files(paths: Sequence[str], others: Sequence[FilePath]) -> dict[str, list[Path]]:
    """Return the files of each model, keyed by the model's name.

    Files belong to one model if their names differ only by dates, or if they are in one subfolder.
    The paths in `others`, such as the observations, are left out when a folder is searched.
    """
    models = dict[tuple[Path, str], list[Path]]()
    skipped = {Path(other).resolve() for other in others}
    for path in map(Path, dict.fromkeys(paths)):
        path.stat()  # This raises an error if the path does not exist.
        if not path.is_dir() or _is_zarr(path):
            folder = path.absolute().parent
            name = "" if _is_named_after_folder(path) else _undated(path.name)
            models.setdefault((folder, name or folder.name), []).append(path)
            continue
        found = [file for file in _files_in(path) if file.resolve() not in skipped]
        if not found:
            raise file_error(str(path), "the folder holds no file of forecasts")
        names = [
            file.parent.name
            if file.parent.parent == path and _is_named_after_folder(file)
            else _undated(file.relative_to(path).parts[0])
            for file in found
        ]
        folder, own = path.resolve(), len(set(names)) > 1 or found[0].parent != path
        for name, file in zip(names, found, strict=True):
            models.setdefault((folder, name if name and own else folder.name), []).append(file)
    uses = Counter(name for _, name in models)

    def distinct(folder: Path, name: str) -> str:
        if uses[name] == 1:
            return name
        return str(folder / name if name == folder.name else Path(folder.name, name))

    return {distinct(*key): files for key, files in models.items()}
