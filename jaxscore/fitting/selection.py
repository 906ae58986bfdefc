"""`js.select_copula`, which fits several families of copulas and chooses one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore import copulas
from jaxscore.comparison.table import Column, Table
from jaxscore.copulas import Copula, Rotated
from jaxscore.copulas._base import named_families
from jaxscore.copulas._elliptical import Elliptical
from jaxscore.copulas._law import require_joins, search_range_of
from jaxscore.core.arrays import Numbers, cast, concrete, float_types, require
from jaxscore.core.functions import require_callable
from jaxscore.engine.inputs import as_observations
from jaxscore.fitting.copula_data import needs_a_forecast, with_uniform_margins
from jaxscore.fitting.fit import fit
from jaxscore.forecasts.base import Forecast
from jaxscore.scores.pointwise import log_score

Family: TypeAlias = Copula | type[Copula] | str
"""A copula from which to start a fit, or a built-in family's class or name."""

_FOLDS = 5
_SYMMETRIC = copulas.Independence, copulas.Gaussian, copulas.StudentT, copulas.Frank


@dataclass(frozen=True, repr=False)
class CopulaSelection:
    """The result of `select_copula`, which prints as its table.

    Attributes:
        best: The chosen copula, fitted to all the data.
        table: One row per family, best first. Its `to_pandas()` has the columns `parameters`,
            `log_likelihood`, `aic` and `converged`, and `score` if a score was given.
        fitted: Every family's fitted copula, under its name in the table and in the same order.
    """

    best: Copula
    table: Table
    fitted: Mapping[str, Copula]

    def __repr__(self) -> str:
        return repr(self.table)


class _Estimate(NamedTuple):
    copula: Copula
    log_likelihood: float
    converged: bool


def select_copula(
    u: Numbers,
    *,
    families: Sequence[Family] | Mapping[str, Family] | None = None,
    score: Callable[[Forecast, Array], Array] | None = None,
) -> CopulaSelection:
    """Fit several families of copulas by maximum likelihood, and choose the best.

    The default criterion is Akaike's, AIC = 2 k − 2 log L, for k parameters and the likelihood L.
    With `score`, the rows are cut into five consecutive blocks, each block is scored by a fit to
    the other four, and the lowest mean score wins.

    Args:
        u: Concrete data of shape `(T, d)`, strictly between 0 and 1, such as
            `js.copulas.pseudo_observations(x)`. Rows that hold a NaN are left out.
        families: The candidates, as a list or as a dict by name. Each is a copula from which its
            fit starts, or a built-in family's class or name. The default is the independence,
            Gaussian, t, Frank, Clayton, Gumbel and Joe copulas, and for two variables BB1, with the
            rotations that suit the sign of the data's dependence.
        score: A function `score(forecast, u)`, for a forecast with uniform margins.

    Returns:
        A `CopulaSelection`, with the fitted copula `best` and a `table` of all the candidates.

    >>> import jax
    >>> u = js.copulas.Clayton(2).sample(jax.random.key(0), 200)
    >>> best = js.select_copula(u, families=["independence", "clayton"]).best
    >>> print(type(best).__name__)
    Clayton
    """
    data, dtype = _complete_rows(u), float_types(as_observations(u, "u"))[1]
    if score is not None:
        require_callable(score, "score")
    fitted, rows = {}, {}
    for name, given in _candidates(families, data).items():
        start = cast(given, dtype)
        fitted[name], log_likelihood, converged = _estimate(start, data)
        count = _parameter_count(start)
        rows[name] = {
            "parameters": count,
            "log_likelihood": log_likelihood,
            "aic": 2 * count - 2 * log_likelihood,
            "converged": converged,
        }
        if score is not None:
            rows[name]["score"] = _held_out(score, fitted[name], data)
    columns = [
        Column("parameters", "Parameters", "d"),
        Column("log_likelihood", "Log-likelihood", ".2f"),
        Column("aic", "AIC", ".2f"),
        *([] if score is None else [Column("score", "Held-out score", ".5g")]),
    ]
    criterion = {name: row[columns[-1].name] for name, row in rows.items()}
    order = sorted(rows, key=lambda name: (math.isnan(criterion[name]), criterion[name]))
    require(math.isfinite(criterion[order[0]]), "No family has a finite criterion on these data")
    table = Table(
        f"Copulas fitted to {len(data):,} observations, best first",
        ["family"],
        [*columns, Column("converged", "Converged", "")],
        {(name,): rows[name] for name in order},
    )
    return CopulaSelection(fitted[order[0]], table, {name: fitted[name] for name in order})


def _complete_rows(u: Numbers) -> np.ndarray:
    host = concrete(u, "u")
    if host.ndim != 2 or host.shape[1] < 2:
        raise ValueError(f"u must have shape (T, d) with d ≥ 2, not {host.shape}.")
    require(
        ~((host <= 0) | (host >= 1)),
        "u must lie strictly between 0 and 1. Use js.copulas.pseudo_observations(x)",
    )
    data = host[~np.isnan(host).any(1)].astype(float)
    require(len(data) >= _FOLDS, f"u needs at least {_FOLDS} rows without a NaN")
    require(np.ptp(data, axis=0) > 0, "Every column of u must vary")
    return data


def _candidates(
    families: Sequence[Family] | Mapping[str, Family] | None, data: np.ndarray
) -> dict[str, Copula]:
    """Return the copula from which each fit starts, by its name in the table."""
    dim = data.shape[1]
    if families is None:
        turns = (90, 270) if dim == 2 and np.corrcoef(data.T)[0, 1] < 0 else (0, 180)
        names = ["clayton", "gumbel", "joe"] + ["bb1"] * (dim == 2)
        tailed = [_start(name, dim) for name in names]
        families = [*_SYMMETRIC, *(Rotated(c, a) if a else c for c in tailed for a in turns)]
    if isinstance(families, str | Copula | type) or not len(families):
        raise ValueError("families must list one or more, such as [js.copulas.Clayton, 't'].")
    if isinstance(families, Mapping):
        return {name: _start(family, dim) for name, family in families.items()}
    starts = {_name(start): start for start in (_start(family, dim) for family in families)}
    require(
        len(starts) == len(families), "families repeats a name. Give a dict with your own names"
    )
    return starts


def _start(family: Family, dim: int) -> Copula:
    """Return the family's own copula, or else one with mild positive dependence."""
    names = named_families()
    if isinstance(family, str):
        require(
            family.lower() in names, f"A family must be one of {', '.join(names)}, not {family!r}"
        )
        family = names[family.lower()]
    if not isinstance(family, Copula):
        if family not in names.values():
            raise TypeError(
                "A family must be a built-in class or name, or a copula from which to start the "
                f"fit, not {family!r}."
            )
        box = search_range_of(family)
        arguments = [] if box is None else box.arguments(jnp.stack(box.near(jnp.array(0.2))))
        if dim > 2 and issubclass(family, copulas.Gaussian | copulas.StudentT):
            family = family.from_correlation(0.7 * np.eye(dim) + 0.3, *arguments[1:])
        else:
            family = family(*arguments)
    require_joins(family, dim)
    require(not family.batch_shape, "Each family must be a single copula, not a batch")
    return family


def _name(copula: Copula) -> str:
    if isinstance(copula, Rotated):
        return f"{_name(copula.copula)} {copula.degrees}"
    return type(copula).__name__


def _parameter_count(copula: Copula) -> int:
    """Return the number of free parameters. A correlation matrix has one per pair."""
    if isinstance(copula, Rotated):
        return _parameter_count(copula.copula)
    count, (dim,) = sum(map(np.size, jax.tree.leaves(copula))), copula.event_shape
    has_matrix = isinstance(copula, Elliptical) and copula.matrix is not None
    return int(count) - has_matrix * dim * (dim + 1) // 2


def _estimate(start: Copula, data: np.ndarray) -> _Estimate:
    """Maximise the likelihood of the rows that hold no NaN."""
    if isinstance(start, Rotated) and np.nanmin(data) > 1e-9:
        # Reflecting the data instead lets all the rotations of a family share one compiled fit.
        flips = [start.degrees in (90, 180)] + [start.degrees >= 180] * (data.shape[1] - 1)
        inner = _estimate(start.copula, np.where(flips, 1 - data, data))
        return inner._replace(copula=Rotated(inner.copula, start.degrees))
    if not jax.tree.leaves(start):
        return _Estimate(start, float(np.nansum(start.log_prob(data))), True)
    result = fit(start, data, score=log_score, omit_nan=True)
    count = int((~np.isnan(data[:, 0])).sum())
    return _Estimate(result.forecast, -count * float(result.loss), bool(result.converged))


def _held_out(score: Callable[..., Array], start: Copula, data: np.ndarray) -> float:
    """Return the mean score of each block of rows under a fit to the other rows."""
    is_forecast, total = needs_a_forecast(score, start, jnp.asarray(data)), 0.0
    for block in np.array_split(np.arange(len(data)), _FOLDS):
        others = data.copy()
        others[block] = np.nan  # keeping the shape saves a compilation
        copula = _estimate(start, others).copula
        forecast = with_uniform_margins(copula, data.shape[1]) if is_forecast else copula
        total += len(block) * float(np.mean(score(forecast, jnp.asarray(data[block]))))
    return total / len(data)
