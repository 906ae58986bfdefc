"""Sorting many short rows at once. XLA's own sort on a CPU is ten times slower."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.platforms import on_accelerator
from jaxscore.special.tables import entries, materialised

_LONGEST_NETWORK = 4096


@lru_cache(maxsize=8)
def _partners(count: int) -> np.ndarray:
    """Batcher's merge exchange: at each stage, the place that each place is compared with."""
    places, stages = np.arange(count, dtype=np.int32), []
    powers = [1 << k for k in reversed(range((count - 1).bit_length()))]
    for k, bit in enumerate(powers):
        for side, distance in [(0, bit), *((bit, higher - bit) for higher in powers[:k])]:
            low = places[((places & bit) == side) & (places + distance < count)]
            stages.append(places.copy())
            stages[-1][low], stages[-1][low + distance] = low + distance, low
    return np.array(stages + [places] * (len(stages) % 2), np.int32).reshape(-1, count)


def sorted_columns(keys: list[Array], *loads: list[Array]) -> list[list[Array]]:
    """Elementwise sorting of a list of arrays, and of others with it. It fuses into one pass."""
    lists = [[*columns] for columns in (keys, *loads)]
    for partners in _partners(len(keys)).tolist():
        for i, j in enumerate(partners):
            if i < j:
                swap = lax.lt(lists[0][j], lists[0][i])  # a minimum would also look for NaN
                for x in lists:
                    x[i], x[j] = lax.select(swap, x[j], x[i]), lax.select(swap, x[i], x[j])
    return lists


def sorted_rows(keys: Float[Array, "N T"], loads: Array | None) -> tuple[Array, Any]:
    """Each case's column sorted, and its loads in the same order. It suits T of 128 or more."""
    if on_accelerator() or len(keys) > _LONGEST_NETWORK:
        return _natively_sorted(keys, loads)

    def stage(rows: tuple[Array, Any], partners: Array) -> tuple[Array, Any]:
        low, own = (partners > jnp.arange(len(keys), dtype=partners.dtype))[:, None], rows[0]
        other = entries(own, partners)
        swap = (other < own) == low if loads is None else jnp.where(low, other < own, own < other)
        return jax.tree.map(lambda a: jnp.where(swap, entries(a, partners), a), rows)

    def two_stages(rows: tuple[Array, Any], partners: Any) -> Any:
        """The second writes over the first's input, which saves a copy."""
        return stage(materialised(rows, lambda a: stage(a, partners[0])), partners[1]), None

    return lax.scan(two_stages, (keys, loads), _partners(len(keys)).reshape(-1, 2, len(keys)))[0]


def _natively_sorted(keys: Float[Array, "N T"], loads: Array | None) -> tuple[Array, Any]:
    if loads is None:
        return lax.sort(keys, 0, is_stable=False), None
    return lax.sort_key_val(keys, loads, 0, is_stable=False)
