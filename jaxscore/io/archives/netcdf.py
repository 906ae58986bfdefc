"""Opening NetCDF files and Zarr stores lazily, following the Climate and Forecast (CF) conventions.

This module needs the xarray extra, so it is imported only when such a file is read.
"""

import math
import os
import re
import threading
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr
from xarray.core import indexing

from jaxscore.core.extras import imported
from jaxscore.io.archives.labels import Label
from jaxscore.io.archives.selection import named_by
from jaxscore.io.tables.source import FilePath, file_error, first_bytes

if TYPE_CHECKING:
    import netCDF4

_LOCK = threading.Lock()  # The netCDF library is not safe to call from several threads at once.
_HANDLES = WeakValueDictionary[tuple[str, int, int, int], "netCDF4.Dataset"]()

# Each line lists the spellings of one unit.
_UNIT_SPELLINGS = (
    "k kelvin kelvins degk degreek degreesk degreeskelvin °k",
    "degc c celsius degreec degreesc degreecelsius degreescelsius °c",
    "degf f fahrenheit degreef degreesf degreesfahrenheit °f",
    "m meter meters metre metres gpm",
    "mm kgm-2 millimeter millimeters millimetre millimetres",
    "hpa mb mbar millibar millibars",
    "% percent",
    "1 fraction dimensionless 0-1 (0-1)",
    "mmday-1 mmd-1 kgm-2day-1",
    "ms-1 meterssecond-1 meterspersecond metrespersecond",
)
_NO_UNIT = ("", "unitless", "none", "unknown")
_SPELLINGS = {word: row.split()[0] for row in _UNIT_SPELLINGS for word in row.split()}


def open_grid(path: FilePath) -> xr.Dataset:
    """Return a dataset whose values are read on demand, with NaN for every missing value."""
    source = os.fspath(path)
    try:
        # The warnings are about matters such as metadata that is not consolidated.
        with warnings.catch_warnings(action="ignore"):
            data = _open_zarr(source) if Path(path).is_dir() else _open_netcdf(source)
            return as_dataset(data)
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        kind = "Zarr" if Path(path).is_dir() else "NetCDF"
        cause = getattr(error, "strerror", None) or error
        raise file_error(
            source, f"it cannot be read as {kind} ({str(cause).splitlines()[0]})"
        ) from None


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the data as a dataset whose times are dates."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    return data.assign({name: _with_times(data[name].variable) for name in _time_variables(data)})


def coordinate_labels(
    data: xr.Dataset, names: Iterable[Hashable], dims: Sequence[str], source: str
) -> dict[str, Label]:
    """Return these variables as labels, with one axis for each of `dims`."""
    variables = {str(name): data[name].variable for name in names}
    return {
        name: Label.of(name, one.set_dims(dims).values, source, one.attrs)
        for name, one in variables.items()
    }


def with_values(
    data: xr.Dataset, conditions: Mapping[str, Sequence[object]], source: str
) -> xr.Dataset:
    """Return the part of the data whose labels have the wanted values, ignoring absent labels."""
    for pattern, wanted in conditions.items():
        for name in named_by(pattern, list(map(str, dict.fromkeys([*data.dims, *data.coords])))):
            if (label := data[name]).ndim > 1:
                raise file_error(source, f"--where needs a label with one dimension, not {name}")
            places = Label.of(name, np.atleast_1d(label.values), source).places_of(wanted)
            data = data.isel(dict.fromkeys(label.dims, places))
    return data


def _open_zarr(source: str) -> xr.Dataset:
    """Open a Zarr store, and mask the values that are outside their variable's valid range."""
    imported("zarr", "xarray")
    data = xr.open_zarr(source, chunks=None, decode_times=False, decode_timedelta=False)
    for name, array in data.data_vars.items():
        limits = array.attrs.get("valid_min", -math.inf), array.attrs.get("valid_max", math.inf)
        if np.isfinite(limits := array.attrs.get("valid_range", limits)).any():
            # The limits apply to the packed values, so they are unpacked too.
            scale = array.encoding.get("scale_factor", 1)
            offset = array.encoding.get("add_offset", 0)
            low, high = sorted(np.multiply(limits, scale) + offset)
            slack, lazy = abs(scale) / 2 * ("scale_factor" in array.encoding), chunked(array)
            data[name] = lazy.where((lazy >= low - slack) & (lazy <= high + slack))
            data[name].encoding = array.encoding
    return data


def chunked(array: xr.DataArray) -> xr.DataArray:
    """Return the array backed by Dask, in the chunks in which it is stored."""
    imported("dask.array", "xarray")
    return array.chunk(array.encoding.get("preferred_chunks") or "auto")


def _handle(source: str) -> "netCDF4.Dataset":
    """Return the open netCDF4 dataset for a file, sharing one handle among all its readers.

    With two handles, HDF5 may crash when it reads the file's strings (netcdf-c's report 2510).
    """
    path = os.path.realpath(source)  # The library cannot mistake an absolute path for a URL.
    status = os.stat(path)
    key = path, status.st_ino, status.st_mtime_ns, status.st_size
    if (file := _HANDLES.get(key)) is None:
        file = _HANDLES[key] = imported("netCDF4", "xarray").Dataset(path)
    return file


def _open_netcdf(source: str) -> xr.Dataset:
    """Open a NetCDF file, after checking that it has not been cut short."""
    file = _handle(source)
    if (least := _minimum_size(file, first_bytes(source))) > Path(source).stat().st_size:
        raise ValueError(f"it is cut short of its {least:,} bytes")
    store = xr.backends.NetCDF4DataStore(file)
    data = xr.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
    for name, array in data.data_vars.items():
        if array.dtype.kind in "biuf" and name not in _time_variables(data):
            lazy = indexing.LazilyIndexedArray(_Masked(file[str(name)], source))
            data[name] = xr.Variable(array.dims, lazy, array.attrs, array.encoding)
    return data


class _Masked(xr.backends.BackendArray):
    """A lazy array that the netCDF library unpacks and masks.

    xarray masks only the fill values that a file declares. The library also masks the default fill
    value and values outside the valid range.
    """

    def __init__(self, variable: "netCDF4.Variable[np.float64]", source: str) -> None:
        self.variable, self.source, self.shape = variable, source, variable.shape
        packed = {"scale_factor", "add_offset"} & set(variable.ncattrs())
        self.dtype = np.dtype(np.float32 if variable.dtype == np.float32 and not packed else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, _: object) -> "_Masked":
        return self

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.source, self.variable.name

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        try:
            with _LOCK:
                self.variable.set_auto_maskandscale(True)
                values = self.variable[key]
        except (OSError, RuntimeError) as error:
            name = self.variable.name
            raise file_error(self.source, f"it is damaged ({error})", column=name) from None
        return np.ma.filled(np.ma.asarray(values).astype(self.dtype, copy=False), np.nan)


def _minimum_size(file: "netCDF4.Dataset", start: bytes) -> int:
    """Return a lower bound on the size of a classic NetCDF file, or 0 for another format.

    The bound follows the format's specification. It is needed because the library silently reads
    zeros past the end of a file.
    """
    if not start.startswith(b"CDF"):
        return 0
    count, offset = (8 if start[3] == 5 else 4), (4 if start[3] == 1 else 8)

    def field(value: str | np.ndarray) -> int:
        size = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(owner: "netCDF4.Dataset | netCDF4.Variable[np.float64]") -> int:
        values = ((name, owner.getncattr(name, "ascii")) for name in owner.ncattrs())
        # Text took at least one byte per character, whatever its encoding was.
        stored = ((name, "x" * len(v) if isinstance(v, str) else v) for name, v in values)
        return 4 + count + sum(field(name) + 4 + field(value) for name, value in stored)

    size = 4 + count + 2 * (4 + count) + attributes(file)
    size += sum(field(name) + count for name in file.dimensions)
    for name, one in file.variables.items():
        size += field(name) + count * (2 + one.ndim) + attributes(one) + 4 + offset
        size += math.prod(one.shape) * one.dtype.itemsize
    return size


def _time_variables(data: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables whose units are like "days since 2000-01-01"."""
    return [name for name, v in data.variables.items() if " since " in str(v.attrs.get("units"))]


def _with_times(variable: xr.Variable) -> xr.Variable:
    """Return the variable as dates in its own calendar, or unchanged if its units are unknown."""
    attributes, values = dict(variable.attrs), variable.values
    unit, _, origin = attributes["units"].partition(" since ")
    found = re.match(r" *(\d{1,4})-?(\d\d?)?", origin)
    # Months and years have no fixed number of days, so they are counted in months here.
    length = {"month": 1, "year": 12}.get(unit.strip().lower().rstrip("s"))
    if length and found and np.isfinite(values).all():
        first = np.datetime64(f"{int(found[1]):04}-{int(found[2] or 1):02}")
        months = np.floor(values * length + 1e-3).astype(int)
        return xr.Variable(variable.dims, (first + months).astype("datetime64[s]"), attributes)
    calendar = str(attributes.get("calendar", "standard")).lower()
    attributes["calendar"] = {"360": "360_day", "365": "noleap"}.get(calendar, calendar)
    try:
        plain = xr.Dataset({"times": (variable.dims, values, attributes)})
        return xr.decode_cf(plain, decode_timedelta=False)["times"].variable.load()
    except (ValueError, OverflowError):
        return variable


def require_same_units(units: Mapping[str, object]) -> None:
    """Raise an error if the units differ by more than their spelling.

    `units` maps each variable's description to its `units` attribute, or to None if it has none.
    """

    def plain(text: str) -> str:
        text = re.sub(r"/ *([a-z]+)[*^]*(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", text.lower())
        return _SPELLINGS.get(text := re.sub(r"[ _*^.]", "", text), text)

    stated = {plain(str(text)): name for name, text in units.items() if text is not None}
    stated = {word: name for word, name in stated.items() if word not in _NO_UNIT}
    if len(stated) > 1:
        first, second = (f"{name} is in {units[name]}" for name in list(stated.values())[:2])
        raise ValueError(
            f"{first}, but {second}. Convert one, or pass --ignore-units if they are the same."
        )
