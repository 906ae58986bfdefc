"""The ensemble scores of other Python libraries, each in every form that may be its fastest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import properscoring
import scoringrules

Calls = dict[str, Callable[[], Any]]

_MOST_NUMBERS = 2**29  # that scoringrules' JAX backend may hold at once


def _backends(
    score: Callable[..., Any], y: np.ndarray, x: np.ndarray, held: int, **options: Any
) -> Calls:
    name = " ".join(["scoringrules", *map(str, options.values())])
    calls = {f"{name}, numba": partial(score, y, x, backend="numba", **options)}
    if held <= _MOST_NUMBERS:
        jitted = jax.jit(partial(score, backend="jax", **options))
        calls[f"{name}, JAX"] = partial(jitted, jax.device_put(y), jax.device_put(x))
    return calls


def crps(y: np.ndarray, x: np.ndarray) -> Calls:
    return {
        "properscoring": partial(properscoring.crps_ensemble, y, x),
        **_backends(scoringrules.crps_ensemble, y, x, x.size, estimator="qd"),
        **_backends(scoringrules.crps_ensemble, y, x, x.size * x.shape[1], estimator="nrg"),
    }


def energy(y: np.ndarray, x: np.ndarray) -> Calls:
    return _backends(scoringrules.es_ensemble, y, x, x.size * x.shape[1])


def variogram(y: np.ndarray, x: np.ndarray) -> Calls:
    return _backends(scoringrules.vs_ensemble, y, x, x.size * x.shape[2], p=0.5)
