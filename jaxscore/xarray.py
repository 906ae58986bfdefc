"""Scores of labelled forecasts. It needs the `xarray` extra."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscore.core.extras import imported
from jaxscore.core.functions import require_callable
from jaxscore.core.labels import equal_to_rounding
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble

__all__ = ["score", "score_family"]

_xr = imported("xarray", "xarray")
_BY_CASE = ("level", "probability", "band")  # options with no axis of variables


def score(
    score: Callable[..., Any],
    members: Any,
    y: Any,
    *,
    member_dim: Hashable,
    variable_dim: Hashable | Sequence[Hashable] | None = None,
    weights: Any = None,
    omit_nan: bool = False,
    score_dims: Sequence[Hashable] = (),
    core_dims: Mapping[str, Sequence[Hashable]] | None = None,
) -> Any:
    """`score(ensemble, y)` by dimension names. It keeps the coordinates, and is lazy on Dask.

    Args:
        score: Any score, with its options bound by `functools.partial`. Those that are labelled,
            such as a `threshold` or `variable_weights`, are matched by name too.
        members: A `DataArray`, or a `Dataset`, whose variables are scored one by one.
        y: Observations of the same kind. Shared coordinates must be equal, to float32 rounding.
        member_dim: The dimension of the members.
        variable_dim: The dimension of the variables of one case, or a list of several.
        weights: A `DataArray` of member weights.
        omit_nan: Leave out the members that are NaN.
        score_dims: Names for any axes that the score adds, as `levels` does.
        core_dims: For a labelled option of the score, the dimensions that follow the batch's. By
            default they are whichever it has of `member_dim` and `variable_dim`.

    >>> import xarray as xr
    >>> members = xr.DataArray([[1, 0], [3, 4]], dims=["member", "day"])
    >>> y = xr.DataArray([2, 2], dims="day")
    >>> print(score(js.crps, members, y, member_dim="member").values)
    [0.5 1. ]
    """
    return score_family(
        score,
        MultivariateEnsemble if _as_list(variable_dim) else Ensemble,
        {"members": members, "weights": weights, "omit_nan": omit_nan},
        y,
        member_dim=member_dim,
        variable_dim=variable_dim,
        score_dims=score_dims,
        core_dims=core_dims,
    )


def score_family(
    score: Callable[..., Any],
    family: Callable[..., Any],
    parameters: Mapping[str, Any],
    y: Any,
    *,
    member_dim: Hashable | None = None,
    variable_dim: Hashable | Sequence[Hashable] | None = None,
    score_dims: Sequence[Hashable] = (),
    core_dims: Mapping[str, Sequence[Hashable]] | None = None,
) -> Any:
    """`score(family(**parameters), y)` by dimension names, as `score` does for ensembles.

    Args:
        score: Any score, as in `score`.
        family: A class such as `js.Gamma`, or any function that makes a forecast.
        parameters: Its arguments by name: numbers, `DataArray`s or `Dataset`s.
        y: Observations: a `DataArray`, or a `Dataset` if the parameters are.
        member_dim: The dimension of its quantiles or components, if it has any.
        variable_dim: The dimension of the variables of one case, or a list of several.
        score_dims: Names for any axes that the score adds, as `levels` does.
        core_dims: As in `score`, for the parameters too.

    >>> import xarray as xr
    >>> y = xr.DataArray([2, 2], dims="day")
    >>> print(score_family(js.crps, js.Laplace, {"loc": y, "scale": 4}, y).values)
    [1. 1.]
    """
    require_callable(score, "score")
    require_callable(family, "family")
    if not isinstance(parameters, Mapping):
        raise TypeError('Give the parameters by name, as in {"loc": a, "scale": b}.')
    arguments, event = dict(parameters), _as_list(variable_dim)
    added: list[Hashable] = [score_dims] if isinstance(score_dims, str) else list(score_dims)
    dims = _Dims(member_dim, event, added, core_dims or {})
    options = dict(score.keywords) if isinstance(score, partial) else {}
    score = partial(score.func, *score.args) if isinstance(score, partial) else score
    sets = [one for one in arguments.values() if isinstance(one, _xr.Dataset)]
    if not (sets and isinstance(y, _xr.Dataset)):
        return _score(score, family, dims, arguments, options, y)
    if absent := [name for name in sets[0] if name not in y]:
        raise ValueError(f"y has no variable {absent[0]!r}. Its variables are {list(y)}.")
    return _xr.Dataset(
        {
            name: _score(score, family, dims, _of(name, arguments), _of(name, options), y[name])
            for name in sets[0]
        }
    )


def _as_list(dims: Any) -> list[Hashable]:
    if dims is None:
        return []
    return list(dims) if isinstance(dims, list | tuple) else [dims]


class _Dims(NamedTuple):
    member: Hashable | None
    event: list[Hashable]
    added: list[Hashable]
    core: Mapping[str, Sequence[Hashable]]


class _Input(NamedTuple):
    """How a labelled array's blocks reach the score."""

    role: str  # "argument", "option" or "y"
    name: str
    core: list[Hashable]
    variables: int  # how many of its last axes become one


def _of(variable: Hashable, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs, with this variable of each that is a Dataset."""
    for name, one in inputs.items():
        if isinstance(one, _xr.Dataset) and variable not in one:
            raise ValueError(f"{name} has no variable {variable!r}. Its variables are {list(one)}.")
    return {k: one[variable] if isinstance(one, _xr.Dataset) else one for k, one in inputs.items()}


def _score(
    score: Any, family: Any, dims: _Dims, arguments: dict[str, Any], options: dict[str, Any], y: Any
) -> Any:
    special = [dims.member, *dims.event]
    if family in (Ensemble, MultivariateEnsemble):
        _check_dims(arguments["members"], "members", special, special)
        if arguments.get("weights") is not None:
            _check_dims(arguments["weights"], "weights", [dims.member], special)
    _check_dims(y, "y", dims.event, special)
    given = {"argument": arguments, "y": {"y": y}, "option": options}
    inputs, arrays = [], list[Any]()
    for role, values in given.items():
        for name, value in values.items():
            if isinstance(value, _xr.DataArray):
                how, array = _laid_out(role, name, value, dims, y)
                inputs.append(how)
                arrays.append(_with_same_labels(array, arrays))
            elif isinstance(value, _xr.Dataset):
                raise TypeError(f"{name} must be an xarray.DataArray, unless y is a Dataset too.")
    batches = [set(a.dims) - set(how.core) for how, a in zip(inputs, arrays, strict=True)]
    own = {
        dim
        for how, batch in zip(inputs, batches, strict=True)
        if how.role == "argument"
        for dim in batch
    }
    _check_same_dims(own - set(dims.event), set(y.dims) - set(dims.event))
    plain = {
        role: {k: v for k, v in values.items() if not isinstance(v, _xr.DataArray)}
        for role, values in given.items()
    }
    of_arrays = partial(_of_arrays, score, family, plain, inputs)
    forms = (
        jax.ShapeDtypeStruct(
            [array.sizes[dim] for dim in how.core],
            jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")),
        )
        for how, array in zip(inputs, arrays, strict=True)
    )
    result = jax.eval_shape(of_arrays, *forms)
    if len(dims.added) != result.ndim:
        raise ValueError(f"The score adds axes of shape {result.shape}. Name each in score_dims.")
    scores = _xr.apply_ufunc(
        partial(_on_block, of_arrays, bool(jax.enable_x64.value)),
        *(
            a.chunk(dict.fromkeys(how.core, -1)) if a.chunks else a
            for how, a in zip(inputs, arrays, strict=True)
        ),
        input_core_dims=[how.core for how in inputs],
        output_core_dims=[dims.added],
        join="exact",
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[result.dtype],
        dask_gufunc_kwargs={
            "output_sizes": dict(zip(dims.added, result.shape, strict=True)),
            "allow_rechunk": True,
        },
    )
    kept = {name: one.attrs for name, one in arrays[0].coords.items() if name in scores.coords}
    return scores.assign_coords({name: scores[name].assign_attrs(a) for name, a in kept.items()})


def _laid_out(role: str, name: str, array: Any, dims: _Dims, y: Any) -> tuple[_Input, Any]:
    if name in dims.core:
        _check_dims(array, name, core := list(dims.core[name]), core)
        return _Input(role, name, core, 0), array
    has_variables = any(dim in array.dims for dim in dims.event)
    event = dims.event if has_variables or (role == "option" and name not in _BY_CASE) else []
    array = array.expand_dims({dim: y.sizes[dim] for dim in event if dim not in array.dims})
    core = [dims.member, *event] if dims.member in array.dims else event
    return _Input(role, name, core, len(event)), array


def _check_dims(array: Any, name: str, wanted: list[Hashable], special: list[Hashable]) -> None:
    if not isinstance(array, _xr.DataArray):
        raise TypeError(f"{name} must be an xarray.DataArray, not {type(array).__name__}.")
    for dim in special:
        if (dim in array.dims) != (dim in wanted):
            demand = "must have" if dim in wanted else "must not have"
            raise ValueError(f"{name} {demand} the dimension {dim!r}; it has {array.dims}.")


def _check_same_dims(own: set[Hashable], observed: set[Hashable]) -> None:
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


def _of_arrays(score: Any, family: Any, plain: Any, inputs: list[_Input], *blocks: Any) -> Any:
    given = {role: dict(values) for role, values in plain.items()}
    ranks = [block.ndim - len(how.core) for how, block in zip(inputs, blocks, strict=True)]
    for how, block, rank in zip(inputs, blocks, ranks, strict=True):
        shape, first = block.shape, block.ndim - how.variables
        shape = (*shape[:first], math.prod(shape[first:])) if how.variables else shape
        leading = (1,) * (max(ranks) - rank) if rank else ()  # xarray leaves these axes out
        given[how.role][how.name] = block.reshape(leading + shape)
    return score(family(**given["argument"]), given["y"]["y"], **given["option"])


def _on_block(of_arrays: Callable[..., Any], wide: bool, *blocks: Any) -> np.ndarray:
    with jax.enable_x64(wide):  # a worker does not share the caller's settings
        return np.array(of_arrays(*blocks))  # a view would be read-only
