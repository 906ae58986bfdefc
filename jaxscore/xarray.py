"""Scores of labelled ensembles. It needs the `xarray` extra."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxscore.core.extras import imported
from jaxscore.core.functions import require_callable
from jaxscore.core.labels import equal_to_rounding
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble

__all__ = ["score"]

_xr = imported("xarray", "xarray")


def score(
    score: Callable[[Any, Any], Any],
    members: Any,
    y: Any,
    *,
    member_dim: Hashable,
    variable_dim: Hashable | None = None,
    weights: Any = None,
    omit_nan: bool = False,
    score_dims: Sequence[Hashable] = (),
) -> Any:
    """`score(ensemble, y)` by dimension names. It keeps the coordinates, and is lazy on Dask.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        members: A `DataArray`, or a `Dataset`, whose variables are scored one by one.
        y: Observations of the same kind. Shared coordinates must be equal, to float32 rounding.
        member_dim: The dimension of the members.
        variable_dim: The dimension of the variables of one case, if there are several.
        weights: A `DataArray` of member weights.
        omit_nan: Leave out the members that are NaN.
        score_dims: Names for any axes that the score adds, as `levels` does.

    >>> import xarray as xr
    >>> members = xr.DataArray([[1, 0], [3, 4]], dims=["member", "day"])
    >>> y = xr.DataArray([2, 2], dims="day")
    >>> print(score(js.crps, members, y, member_dim="member").values)
    [0.5 1. ]
    """
    require_callable(score, "score")
    added: list[Hashable] = [score_dims] if isinstance(score_dims, str) else list(score_dims)
    one = partial(_score, score, member_dim, variable_dim, weights, omit_nan, added)
    if not (isinstance(members, _xr.Dataset) and isinstance(y, _xr.Dataset)):
        return one(members, y)
    if absent := [name for name in members if name not in y]:
        raise ValueError(f"y has no variable {absent[0]!r}. Its variables are {list(y)}.")
    return _xr.Dataset({name: one(members[name], y[name]) for name in members})


def _score(
    score: Callable[[Any, Any], Any],
    member_dim: Hashable,
    variable_dim: Hashable | None,
    weights: Any,
    omit_nan: bool,
    added: list[Hashable],
    members: Any,
    y: Any,
) -> Any:
    event = [] if variable_dim is None else [variable_dim]
    inputs = {"members": (members, [member_dim, *event]), "y": (y, event)}
    inputs |= {} if weights is None else {"weights": (weights, [member_dim])}
    for name, (array, core) in inputs.items():
        _check_dims(array, name, core, [member_dim, *event])
    _check_same_dims(members, y, member_dim)
    aligned: list[Any] = []
    for name, (array, core) in inputs.items():
        aligned.append(_with_same_labels(array, aligned))
        inputs[name] = aligned[-1], core
    on_block = partial(_on_block, score, bool(event), omit_nan, bool(jax.enable_x64.value))
    forms = (
        jax.ShapeDtypeStruct(
            [array.sizes[dim] for dim in core],
            jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")),
        )
        for array, core in inputs.values()
    )
    result = jax.eval_shape(partial(_of_arrays, score, bool(event), omit_nan), *forms)
    if len(added) != result.ndim:
        raise ValueError(f"The score adds axes of shape {result.shape}. Name each in score_dims.")
    return _xr.apply_ufunc(
        on_block,
        *(a.chunk(dict.fromkeys(core, -1)) if a.chunks else a for a, core in inputs.values()),
        input_core_dims=[core for _, core in inputs.values()],
        output_core_dims=[added],
        join="exact",
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[result.dtype],
        dask_gufunc_kwargs={
            "output_sizes": dict(zip(added, result.shape, strict=True)),
            "allow_rechunk": True,
        },
    ).pipe(
        lambda scores: scores.assign_coords(
            {
                n: scores[n].assign_attrs(c.attrs)
                for n, c in members.coords.items()
                if n in scores.coords
            }
        )
    )


def _check_dims(array: Any, name: str, wanted: list[Hashable], special: list[Hashable]) -> None:
    if not isinstance(array, _xr.DataArray):
        raise TypeError(f"{name} must be an xarray.DataArray, not {type(array).__name__}.")
    for dim in special:
        if (dim in array.dims) != (dim in wanted):
            demand = "must have" if dim in wanted else "must not have"
            raise ValueError(f"{name} {demand} the dimension {dim!r}; it has {array.dims}.")


def _check_same_dims(members: Any, y: Any, member_dim: Hashable) -> None:
    own, observed = set(members.dims) - {member_dim}, set(y.dims)
    if own - observed and observed - own:
        raise ValueError(
            f"Only members has {own - observed}, and only y has {observed - own}. Rename one to "
            "match the other or, for a table of scores, use expand_dims."
        )


def _with_same_labels(array: Any, others: list[Any]) -> Any:
    """The array, with the others' copy of each coordinate that it shares with them.

    xarray checks only the indexes, and would drop any other coordinate that disagrees.
    """
    for other in others:
        for name in set(array.coords) & set(other.coords):
            own, wanted = array[name].variable.compute(), other[name].variable.compute()
            if set(own.dims) != set(wanted.dims) or own.broadcast_equals(wanted):
                continue
            if equal_to_rounding(own.transpose(*wanted.dims).values, wanted.values):
                array = array.assign_coords({name: other[name].variable})
            elif own.dims:
                raise ValueError(
                    f"The coordinate {name!r} is misaligned. Select the same labels in the same "
                    "order first, as with xarray.align(members, y, join='inner')."
                )
            else:
                raise ValueError(
                    f"The coordinate {name!r} is misaligned: it is {wanted.values} in one input "
                    f"and {own.values} in another. Select the same one, or remove it with "
                    f"drop_vars({name!r}) if they are meant to differ."
                )
    return array


def _of_arrays(
    score: Callable[[Any, Any], Any],
    several: bool,
    omit_nan: bool,
    members: Any,
    y: Any,
    weights: Any = None,
) -> Any:
    forecast = (MultivariateEnsemble if several else Ensemble)(members, weights, omit_nan)
    missing = len(forecast.batch_shape) + several - y.ndim  # xarray leaves out leading axes
    return score(forecast, y.reshape((1,) * missing + y.shape))


def _on_block(score: Any, several: bool, omit_nan: bool, wide: bool, *blocks: Any) -> np.ndarray:
    with jax.enable_x64(wide):  # a worker does not share the caller's settings
        return np.array(_of_arrays(score, several, omit_nan, *blocks))  # a view would be read-only
