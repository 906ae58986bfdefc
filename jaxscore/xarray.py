"""Scores forecasts that are held in xarray objects, matching dimensions by name.

This module needs the `xarray` extra.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxscore.core.extras import imported
from jaxscore.core.functions import require_callable
from jaxscore.core.labels import equal_to_rounding
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble

if TYPE_CHECKING:
    import xarray as xr
else:
    xr = imported("xarray", "xarray")

__all__ = ["score", "score_family"]

_PER_CASE = ("level", "probability", "band")  # options that have no axis of variables
_Score = Callable[..., jax.Array]
_Family = Callable[..., object]
_Named = Mapping[str, object]


def score(
    score: Callable[..., jax.Array],
    members: xr.DataArray | xr.Dataset,
    y: xr.DataArray | xr.Dataset,
    *,
    member_dim: Hashable,
    variable_dim: Hashable | Sequence[Hashable] | None = None,
    weights: xr.DataArray | xr.Dataset | None = None,
    omit_nan: bool = False,
    score_dims: Sequence[Hashable] = (),
    core_dims: Mapping[str, Sequence[Hashable]] | None = None,
) -> Any:
    """Return the score of labelled ensembles, matching their dimensions with `y`'s by name.

    It computes `score(Ensemble(members), y)`, or `score(MultivariateEnsemble(members), y)` if
    `variable_dim` is given. It keeps the coordinates, and is lazy if any input is a Dask array.

    Args:
        score: Any score, with its options bound by `functools.partial`. An option that is
            labelled, such as a `threshold` or `variable_weights`, is matched by name too.
        members: The members, as a `DataArray`, or as a `Dataset` whose data variables are scored
            one by one.
        y: The observations, of the same type. Coordinates that `y` shares with `members` must be
            equal, to within float32 rounding.
        member_dim: The dimension that lists the members.
        variable_dim: The dimension that lists the variables of one case, or a list of several
            such dimensions.
        weights: The weights of the members, as a `DataArray`.
        omit_nan: Leave out the members that are NaN.
        score_dims: Names for any axes that the score adds, as its option `levels` does.
        core_dims: The dimensions that follow the batch dimensions, for each labelled option that
            is named here. By default they are whichever of `member_dim` and `variable_dim` the
            option has.

    Returns:
        A `DataArray` with one score per case, or a `Dataset` of them. It has the dimensions of the
        inputs other than `member_dim` and `variable_dim`, followed by `score_dims`.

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
    score: Callable[..., jax.Array],
    family: Callable[..., object],
    parameters: Mapping[str, object],
    y: xr.DataArray | xr.Dataset,
    *,
    member_dim: Hashable | None = None,
    variable_dim: Hashable | Sequence[Hashable] | None = None,
    score_dims: Sequence[Hashable] = (),
    core_dims: Mapping[str, Sequence[Hashable]] | None = None,
) -> Any:
    """Return the score of any family of forecasts whose parameters are labelled.

    It computes `score(family(**parameters), y)`, and matches dimensions by name as `score` does for
    ensembles.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        family: A class such as `js.Gamma`, or any function that returns a forecast.
        parameters: The family's arguments by name, as numbers, `DataArray`s or `Dataset`s.
        y: The observations, as a `DataArray`, or as a `Dataset` if any parameter is one.
        member_dim: The dimension that lists the forecast's quantiles or components, if it has any.
        variable_dim: The dimension that lists the variables of one case, or a list of several
            such dimensions.
        score_dims: Names for any axes that the score adds, as its option `levels` does.
        core_dims: The dimensions that follow the batch dimensions, for each labelled parameter or
            option that is named here, as in `{"cov": ["site", "other_site"]}`. By default they
            are whichever of `member_dim` and `variable_dim` the array has.

    Returns:
        A `DataArray` with one score per case, or a `Dataset` of them. It has the batch dimensions
        of the inputs, followed by `score_dims`. With `parts=True`, the last is "part".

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
    apply = partial(_score_arrays, score, family, dims)
    datasets = [value for value in arguments.values() if isinstance(value, xr.Dataset)]
    if not (datasets and isinstance(y, xr.Dataset)):
        return apply(arguments, options, y)
    if absent := [name for name in datasets[0] if name not in y]:
        raise ValueError(f"y has no variable {absent[0]!r}. Its variables are {list(y)}.")
    return xr.Dataset(
        {k: apply(_select(k, arguments), _select(k, options), y[k]) for k in datasets[0]}
    )


def _as_list(dims: Hashable | Sequence[Hashable]) -> list[Hashable]:
    if dims is None:
        return []
    return list(dims) if isinstance(dims, list | tuple) else [dims]


class _Dims(NamedTuple):
    """The dimensions that the caller has named."""

    member: Hashable | None
    event: list[Hashable]  # the dimensions of the variables
    added: list[Hashable]  # the dimensions that the score adds
    core: Mapping[str, Sequence[Hashable]]  # the user's `core_dims`


class _Layout(NamedTuple):
    """The way in which the blocks of one labelled array are passed to the score."""

    role: str  # "argument", "option" or "y"
    name: str
    core: list[Hashable]  # the dimensions that follow the batch dimensions
    variables: int  # how many of the last axes are flattened into one axis of variables


def _select(variable: Hashable, inputs: _Named) -> _Named:
    """Return the inputs, with each `Dataset` replaced by its data variable of this name."""
    for name, one in inputs.items():
        if isinstance(one, xr.Dataset) and variable not in one:
            raise ValueError(f"{name} has no variable {variable!r}. Its variables are {list(one)}.")
    return {k: one[variable] if isinstance(one, xr.Dataset) else one for k, one in inputs.items()}


def _score_arrays(
    score: _Score, family: _Family, dims: _Dims, arguments: _Named, options: _Named, y: object
) -> xr.DataArray:
    """Check and align the labelled inputs, and apply the score to them with `xr.apply_ufunc`."""
    special = [dims.member, *dims.event]
    if family in (Ensemble, MultivariateEnsemble):
        _check_dims(arguments["members"], "members", special, special)
        if arguments.get("weights") is not None:
            _check_dims(arguments["weights"], "weights", [dims.member], special)
    y = _check_dims(y, "y", dims.event, special)
    given: dict[str, _Named] = {"argument": arguments, "y": {"y": y}, "option": options}
    layouts, arrays = [], list[xr.DataArray]()
    for role, values in given.items():
        for name, value in values.items():
            if isinstance(value, xr.DataArray):
                layout, array = _lay_out(role, name, value, dims, y)
                layouts.append(layout)
                arrays.append(_with_same_labels(array, arrays))
            elif isinstance(value, xr.Dataset):
                raise TypeError(f"{name} must be an xarray.DataArray, unless y is a Dataset too.")
    pairs = list(zip(layouts, arrays, strict=True))
    batches = (set(a.dims) - set(layout.core) for layout, a in pairs if layout.role == "argument")
    forecast_dims = {dim for batch in batches for dim in batch}
    _check_same_dims(forecast_dims - set(dims.event), set(y.dims) - set(dims.event))
    unlabelled = {
        role: {k: v for k, v in values.items() if not isinstance(v, xr.DataArray)}
        for role, values in given.items()
    }
    score_blocks = partial(_score_blocks, score, family, unlabelled, layouts)
    # Trace one case, to learn the result's dtype and added axes without computing anything.
    one_case = (
        jax.ShapeDtypeStruct(
            [array.sizes[dim] for dim in layout.core],
            jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")),
        )
        for layout, array in pairs
    )
    result = jax.eval_shape(score_blocks, *one_case)
    if parts := getattr(result, "_fields", None):
        dims = dims._replace(added=[*dims.added, "part"])
        stacked = _score_arrays(partial(_stacked, score), family, dims, arguments, options, y)
        return stacked.assign_coords(part=list(parts))
    if len(dims.added) != result.ndim:
        raise ValueError(f"The score adds axes of shape {result.shape}. Name each in score_dims.")
    scores = xr.apply_ufunc(
        partial(_run_in_worker, score_blocks, bool(jax.enable_x64.value)),
        *(a.chunk(dict.fromkeys(layout.core, -1)) if a.chunks else a for layout, a in pairs),
        input_core_dims=[layout.core for layout in layouts],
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


def _stacked(score: _Score, forecast: object, y: jax.Array, **options: object) -> jax.Array:
    """Return the parts of a score along a last axis."""
    return jax.numpy.stack(score(forecast, y, **options), -1)


def _lay_out(
    role: str, name: str, array: xr.DataArray, dims: _Dims, y: xr.DataArray
) -> tuple[_Layout, xr.DataArray]:
    """Return an input's layout, and the input with any dimensions of variables that it needs."""
    if name in dims.core:
        _check_dims(array, name, core := list(dims.core[name]), core)
        return _Layout(role, name, core, 0), array
    has_variables = any(dim in array.dims for dim in dims.event)
    event = dims.event if has_variables or (role == "option" and name not in _PER_CASE) else []
    array = array.expand_dims({dim: y.sizes[dim] for dim in event if dim not in array.dims})
    core = [dims.member, *event] if dims.member in array.dims else event
    return _Layout(role, name, core, len(event)), array


def _check_dims(
    array: object, name: str, wanted: list[Hashable], special: list[Hashable]
) -> xr.DataArray:
    """Return the array, which must have the `wanted` dimensions and no other `special` one."""
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"{name} must be an xarray.DataArray, not {type(array).__name__}.")
    for dim in special:
        if (dim in array.dims) != (dim in wanted):
            demand = "must have" if dim in wanted else "must not have"
            raise ValueError(f"{name} {demand} the dimension {dim!r}; it has {array.dims}.")
    return array


def _check_same_dims(forecast: set[Hashable], observed: set[Hashable]) -> None:
    """Raise an error if each side has a dimension that the other lacks, which suggests a typo."""
    if forecast - observed and observed - forecast:
        raise ValueError(
            f"Only the forecast has {forecast - observed}, and only y has {observed - forecast}. "
            "Rename one to match the other or, for a table of scores, use expand_dims."
        )


def _with_same_labels(array: xr.DataArray, others: list[xr.DataArray]) -> xr.DataArray:
    """Return the array, with the others' copy of each coordinate that it shares with them.

    A coordinate that differs by more than rounding raises an error. xarray itself checks only the
    indexes, and would drop any other coordinate that disagrees.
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


def _score_blocks(
    score: _Score,
    family: _Family,
    unlabelled: Mapping[str, _Named],
    layouts: list[_Layout],
    *blocks: jax.Array,
) -> jax.Array:
    """Reshape one block of each labelled input, build the forecast, and return its score."""
    given = {role: dict(values) for role, values in unlabelled.items()}
    ranks = [block.ndim - len(layout.core) for layout, block in zip(layouts, blocks, strict=True)]
    for layout, block, rank in zip(layouts, blocks, ranks, strict=True):
        shape, first = block.shape, block.ndim - layout.variables
        shape = (*shape[:first], math.prod(shape[first:])) if layout.variables else shape
        leading = (1,) * (max(ranks) - rank) if rank else ()  # xarray leaves these axes out
        given[layout.role][layout.name] = block.reshape(leading + shape)
    return score(family(**given["argument"]), given["y"]["y"], **given["option"])


def _run_in_worker(score_blocks: _Score, x64: bool, *blocks: np.ndarray) -> np.ndarray:
    """Score the blocks in the caller's precision, and return a NumPy array."""
    with jax.enable_x64(x64):  # a Dask worker does not share the caller's settings
        return np.array(score_blocks(*blocks))  # a view would be read-only
