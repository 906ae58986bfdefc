"""The public function `verify`, which checks its arguments and hands them to `_run`.

This module does not import pandas, which is slow to import, so that the command starts quickly.
"""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax

from jaxscore.core.arrays import flag
from jaxscore.verification._options import CHOICES, Options
from jaxscore.verification._report import Report

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

T = TypeVar("T")
Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = "Path | Sequence[Path] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray"
Names: TypeAlias = str | Sequence[str]
Numbers: TypeAlias = float | Sequence[float]


def verify(
    forecasts: "Data | Mapping[str, Data]",
    observations: "Data | None" = None,
    *,
    obs: Names = (),
    members: Names | Sequence[Sequence[str]] = (),
    case: Names = (),
    member_dim: str | int | None = None,
    variable_dim: str | int | None = None,
    select: Names = (),
    start: str | None = None,
    roles: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    join: Mapping[str, str] | None = None,
    lead_unit: str | None = None,
    weekly: str | None = None,
    scores: Names = (),
    transform: str | None = None,
    threshold: Numbers = (),
    low: Numbers = (),
    high: Numbers = (),
    uniform: bool = False,
    order: float = 0.5,
    interaction: float | None = None,
    fair: bool = False,
    omit_nan: bool = False,
    missing: Numbers = (),
    by: Names = (),
    cluster: Names = (),
    area_weights: bool = False,
    reference: str | None = None,
    ignore_units: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dtype: str = "float64",
    out: Path | None = None,
    plot: Path | None = None,
    keep_cases: bool = True,
) -> Report:
    """Score and compare forecasts that are ensembles or quantiles, as `jaxscore score` does.

    Every column, dimension and coordinate gets one role, and the observations are joined by their
    labels. A label that is left over, and that could change the result, raises a `ValueError` which
    names it. Each keyword is the command's option of that name, so a message that mentions
    `--member-dim` means `member_dim`. Where a keyword takes a list, a single item will do.

    Args:
        forecasts: A path to a file or a folder, a list of paths, a DataFrame, an xarray object, or
            a dict from the models' names to any of these.
        observations: A path, a DataFrame, a Series or an xarray object. It is not needed if the
            observations are among the forecasts.
        obs: The column or array of observations, with one name per variable. By default it is the
            one with a usual name, such as "observation".
        members: The columns or arrays of forecasts, as names, patterns ("m*") or ranges ("m1:m9").
            For several variables, pass one list per variable.
        case: The columns that identify a case, if those that are inferred are not right.
        member_dim: The column, dimension or axis that lists the members or quantile levels.
        variable_dim: The column, dimension or axis that lists the variables of a vector.
        select: The values of `variable_dim` to use. The default is all of them.
        start: The label of the time that a lead is added to.
        roles: A dict from labels to their roles, such as `{"draw": "member"}`. The roles are
            "model", "case", "start", "lead", "valid", "variable", "member", "level", "type",
            "value", "observation", "version" and "description". Write "obs:" before a label that
            belongs to the observations.
        where: A dict from labels to the value, pattern or list of values to keep.
        join: A dict from labels of the observations to the forecasts' names for them.
        lead_unit: The unit of a lead that states none, from "minutes" to "years".
        weekly: How daily observations make up the week that ends at a forecast's valid time. It is
            "sum", "mean" or "last".
        scores: Names among "crps", "energy", "variogram", "fair_variogram", "mcrps",
            "centred_mcrps", "lpm" and "wis". By default they are those that suit the forecasts.
        transform: "log1p" or "sqrt", to score the forecasts and observations on that scale.
        threshold: The values whose exceedance gets a Brier score.
        low: The lower end of the weight function, as one number or one per variable.
        high: The upper end of the weight function, given in the same way.
        uniform: Whether the weight is a density between its ends. Otherwise it is 1 there.
        order: The order of the variogram score.
        interaction: The interaction of `js.centred_mcrps`.
        fair: Whether to use the fair scores, which never pair a member with itself.
        omit_nan: Whether to score a case by the members that it has, instead of skipping it.
        missing: The numbers that mark a missing value, such as -999.
        by: The labels for each of whose values the means are given too.
        cluster: The labels that dependent cases share. In an archive the default is the start.
        area_weights: Whether to weight the cases by the cosine of their latitude.
        reference: The model to compare with. The default is one named like a baseline, or else the
            first.
        ignore_units: Whether to take differently named units as the same.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: The decimal mark, for numbers such as 1,234.
        encoding: The code page of text files, such as "cp1250".
        sheet: A workbook's sheet, or one of the tables in a text file.
        dtype: "float64" or "float32", the precision in which the scores are computed.
        out: A CSV, .xlsx or .parquet file to write the table of cases to.
        plot: A PNG, PDF or SVG file in which to draw the scores by group and the calibration.
        keep_cases: Whether to return the table of cases. Without it, `cases` has no rows, and the
            memory that a grid needs does not grow with its size.

    Returns:
        A `Report`, with the DataFrames `cases` and `summary` and the list `notices`.

    >>> import pandas as pd
    >>> forecasts = pd.DataFrame({"site": ["Oslo", "Rome"], "m1": [1, 10], "m2": [3, 14]})
    >>> observed = pd.DataFrame({"site": ["Rome", "Oslo"], "observed": [12, 2]})
    >>> print(verify(forecasts, observed, members="m*").cases.crps.tolist())
    [0.5, 1.0]
    """
    from jaxscore.io.archives.archive import Request
    from jaxscore.io.archives.roles import ROLES
    from jaxscore.io.tables.source import Dialect
    from jaxscore.verification._run import run

    chosen = {"lead_unit": lead_unit, "weekly": weekly, "transform": transform, "dtype": dtype}
    for name, value in [*chosen.items(), *(("scores", one) for one in _names(scores))]:
        if value not in CHOICES[name] and (value is not None or name == "dtype"):
            raise ValueError(f"{name} must be one of {', '.join(CHOICES[name])}, not {value!r}.")
    for label, role in _dict(roles, "roles").items():
        if role not in ROLES:
            raise ValueError(f"{label} cannot be {role!r}. The roles are {', '.join(ROLES)}.")
    thresholds, interactions = (
        _numbers(threshold, "threshold"),
        _numbers(interaction, "interaction"),
    )
    if not all(map(math.isfinite, [*thresholds, *interactions])):
        raise ValueError("threshold and interaction must be finite.")
    if not (isinstance(order, Real) and 0 < float(order) < math.inf):
        raise ValueError(f"order must be positive and finite, not {order!r}.")
    groups = _listed(members)
    is_nested = any(not isinstance(group, str) and isinstance(group, Iterable) for group in groups)
    request = Request(
        obs=_names(obs),
        members=[*map(_names, groups)] if is_nested or not groups else [_names(groups)],
        member_dim=None if member_dim is None else str(member_dim),
        variable_dim=None if variable_dim is None else str(variable_dim),
        select=_names(select),
        case=_names(case),
        by=_names(by),
        cluster=_names(cluster),
        start=start,
        roles=_dict(roles, "roles"),
        where={name: _listed(wanted) for name, wanted in _dict(where, "where").items()},
        join=_dict(join, "join"),
        missing=_numbers(missing, "missing"),
        lead_unit=lead_unit,
        weekly=weekly,
        area_weights=flag(area_weights, "area_weights"),
        ignore_units=flag(ignore_units, "ignore_units"),
        dialect=Dialect(encoding, decimal, date_order, sheet).checked(),
    )
    options = Options(
        scores=_names(scores),
        threshold=thresholds,
        low=_numbers(low, "low"),
        high=_numbers(high, "high"),
        uniform=flag(uniform, "uniform"),
        order=order,
        fair=flag(fair, "fair"),
        omit_nan=flag(omit_nan, "omit_nan"),
        missing=request.missing,
        interaction=interaction,
        transform=transform,
    )
    with jax.enable_x64(dtype == "float64"):
        return run(forecasts, observations, request, options, reference, out, plot, keep_cases)


def _listed(value: object) -> list[object]:
    """Return the items of a list, or a single item as a list of one. None is an empty list."""
    if (
        isinstance(value, Iterable)
        and not isinstance(value, str)
        and getattr(value, "ndim", None) != 0
    ):
        return list(value)
    return [] if value is None else [value]


def _names(value: object) -> list[str]:
    return list(map(str, _listed(value)))


def _numbers(value: object, name: str) -> list[float]:
    try:
        return [float(str(item)) for item in _listed(value)]
    except ValueError:
        raise TypeError(f"{name} must be a number or a list of numbers, not {value!r}.") from None


def _dict(value: Mapping[str, T] | None, name: str) -> dict[str, T]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must be a dict whose keys are labels, not {value!r}.")
    return {str(key): item for key, item in (value or {}).items()}
