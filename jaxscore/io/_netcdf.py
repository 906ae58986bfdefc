"""Opening NetCDF and Zarr lazily, by the CF conventions."""

import math
import os
import re
import threading
import warnings
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxscore.core.extras import imported
from jaxscore.io._columns import first_bytes
from jaxscore.io._source import FilePath, fault

_xr = imported("xarray", "xarray")
_indexing = imported("xarray.core.indexing", "xarray")
_LOCK = threading.Lock()  # the netCDF library serves one thread at a time
_HANDLES = WeakValueDictionary[tuple[str, int, int, int], Any]()

_ALIKE = (
    "k kelvin kelvins degk degreek degreesk degreeskelvin °k",
    "degc c celsius degreec degreesc degreecelsius degreescelsius °c",
    "degf f fahrenheit degreef degreesf degreesfahrenheit °f",
    "m meter meters metre metres gpm",
    "mm kgm-2 millimeter millimeters millimetre millimetres",
    "hpa mb mbar millibar millibars",
    "% percent",
    "mmday-1 mmd-1 kgm-2day-1",
    "ms-1 meterssecond-1 meterspersecond metrespersecond",
)
_SPELLINGS = {word: row.split()[0] for row in _ALIKE for word in row.split()}


def open_grid(path: FilePath) -> Any:
    """A Dataset whose values are read when asked for, with NaN for all that are missing."""
    source = os.fspath(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that is not consolidated, and the like
            data = _of_zarr(source) if Path(path).is_dir() else _of_netcdf(source)
            return data.assign({name: _with_times(data[name].variable) for name in _timed(data)})
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        kind = "Zarr" if Path(path).is_dir() else "NetCDF"
        cause = getattr(error, "strerror", None) or error
        raise fault(source, f"it cannot be read as {kind} ({str(cause).splitlines()[0]})") from None


def _of_zarr(source: str) -> Any:
    imported("zarr", "xarray")
    data = _xr.open_zarr(source, chunks=None, decode_times=False, decode_timedelta=False)
    for name, array in data.data_vars.items():
        limits = array.attrs.get("valid_min", -math.inf), array.attrs.get("valid_max", math.inf)
        if np.isfinite(limits := array.attrs.get("valid_range", limits)).any():  # as packed
            scale = array.encoding.get("scale_factor", 1)
            offset = array.encoding.get("add_offset", 0)
            low, high = sorted(np.multiply(limits, scale) + offset)
            slack, lazy = abs(scale) / 2 * ("scale_factor" in array.encoding), chunked(array)
            data[name] = lazy.where((lazy >= low - slack) & (lazy <= high + slack))
            data[name].encoding = array.encoding
    return data


def chunked(array: Any) -> Any:
    """On Dask, in the chunks that it is stored in."""
    imported("dask.array", "xarray")
    return array.chunk(array.encoding.get("preferred_chunks") or "auto")


def _handle(source: str) -> Any:
    """One for each file: with two, HDF5 may crash on its strings (netcdf-c's report 2510)."""
    path = os.path.realpath(source)  # never taken for a URL
    status = os.stat(path)
    key = path, status.st_ino, status.st_mtime_ns, status.st_size
    if (file := _HANDLES.get(key)) is None:
        file = _HANDLES[key] = imported("netCDF4", "xarray").Dataset(path)
    return file


def _of_netcdf(source: str) -> Any:
    file = _handle(source)
    if (least := _least_size(file, first_bytes(source))) > Path(source).stat().st_size:
        raise ValueError(f"it is cut short of its {least:,} bytes")
    store = _xr.backends.NetCDF4DataStore(file)
    data = _xr.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
    for name, array in data.data_vars.items():
        if array.dtype.kind in "biuf" and name not in _timed(data):
            lazy = _indexing.LazilyIndexedArray(_Masked(file[name], source))
            data[name] = _xr.Variable(array.dims, lazy, array.attrs, array.encoding)
    return data


class _Masked(_xr.backends.BackendArray):  # type: ignore[name-defined, misc]
    """A variable as the netCDF library unpacks and masks it. xarray knows only declared fills."""

    def __init__(self, variable: Any, source: str) -> None:
        self.variable, self.source, self.shape = variable, source, variable.shape
        packed = {"scale_factor", "add_offset"} & set(variable.ncattrs())
        self.dtype = np.dtype(np.float32 if variable.dtype == np.float32 and not packed else float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return _indexing.explicit_indexing_adapter(
            key, self.shape, _indexing.IndexingSupport.OUTER, self._read
        )

    def __deepcopy__(self, _: Any) -> "_Masked":
        return self

    def __dask_tokenize__(self) -> Any:
        return self.source, self.variable.name

    def _read(self, key: Any) -> np.ndarray:
        try:
            with _LOCK:
                self.variable.set_auto_maskandscale(True)
                values = self.variable[key]
        except (OSError, RuntimeError) as error:
            raise fault(
                self.source, f"it is damaged ({error})", column=self.variable.name
            ) from None
        return np.ma.filled(np.ma.asarray(values).astype(self.dtype, copy=False), np.nan)


def _least_size(file: Any, start: bytes) -> int:
    """Of a classic file, by its specification. The library reads zeros past a file's end."""
    if not start.startswith(b"CDF"):
        return 0
    count, offset = (8 if start[3] == 5 else 4), (4 if start[3] == 1 else 8)

    def field(value: Any) -> int:
        size = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(owner: Any) -> int:
        values = ((name, owner.getncattr(name, "ascii")) for name in owner.ncattrs())
        return 4 + count + sum(field(name) + 4 + field(_stored(value)) for name, value in values)

    size = 4 + count + 2 * (4 + count) + attributes(file)
    size += sum(field(name) + count for name in file.dimensions)
    for name, one in file.variables.items():
        size += field(name) + count * (2 + one.ndim) + attributes(one) + 4 + offset
        size += math.prod(one.shape) * one.dtype.itemsize
    return size


def _stored(value: Any) -> Any:
    """Text with a byte for each character, which is the least that it took."""
    return "x" * len(value) if isinstance(value, str) else value


def _timed(data: Any) -> list[str]:
    return [
        name for name, one in data.variables.items() if " since " in str(one.attrs.get("units"))
    ]


def _with_times(variable: Any) -> Any:
    """Dates in its own calendar. Numbers in units that cannot be read stay as labels."""
    attributes, values = dict(variable.attrs), variable.values
    unit, _, origin = attributes["units"].partition(" since ")
    found = re.match(r" *(\d{1,4})-?(\d\d?)?", origin)
    length = {"month": 1, "year": 12}.get(unit.strip().lower().rstrip("s"))  # in no fixed days
    if length and found and np.isfinite(values).all():
        first = np.datetime64(f"{int(found[1]):04}-{int(found[2] or 1):02}")
        months = np.floor(values * length + 1e-3).astype(int)
        return _xr.Variable(variable.dims, (first + months).astype("datetime64[s]"), attributes)
    attributes["calendar"] = {"360": "360_day", "365": "noleap"}.get(
        calendar := str(attributes.get("calendar", "standard")).lower(), calendar
    )
    try:
        plain = _xr.Dataset({"times": (variable.dims, values, attributes)})
        return _xr.decode_cf(plain, decode_timedelta=False)["times"].variable.load()
    except (ValueError, OverflowError):
        return variable


def require_same_units(units: dict[str, Any]) -> None:
    """By name, each variable's `units`, where it has any."""

    def plain(text: str) -> str:
        text = re.sub(r"/ *([a-z]+)[*^]*(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", text.lower())
        return _SPELLINGS.get(text := re.sub(r"[ _*^.]", "", text), text)

    stated = {plain(str(text)): name for name, text in units.items() if text is not None}
    stated = {
        word: name
        for word, name in stated.items()
        if word not in ("", "1", "unitless", "none", "unknown")
    }
    if len(stated) > 1:
        first, second = (f"{name} is in {units[name]}" for name in list(stated.values())[:2])
        raise ValueError(
            f"{first}, but {second}. Convert one, or pass --ignore-units if they are the same."
        )
