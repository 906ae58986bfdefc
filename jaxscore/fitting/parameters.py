"""Finding a forecast's parameters by dotted path, and moving them within their constraints."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import cast, float_types
from jaxscore.core.bijectors import Bijector, arrays_and_parts, dotted


def _arrays(tree: Any) -> dict[str, Array]:
    return {dotted(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}


def _bijectors(family: Any, prefix: str = "") -> dict[str, Bijector]:
    """Those that a family declares, and those of the families that it holds."""
    bijectors = {prefix + name: bijector for name, bijector in family._bijectors().items()}
    for path, part in arrays_and_parts(family)[1].items():
        bijectors |= _bijectors(part, f"{prefix}{path}.")
    return bijectors


def _held(family: Any, prefix: str = "") -> set[str]:
    """The ends of supports and the like, which move only if they are named in full."""
    parts = arrays_and_parts(family)[1].items()
    own = {prefix + name for name in getattr(type(family), "_held", ())}
    return own.union(*(_held(part, f"{prefix}{path}.") for path, part in parts))


def free_paths(start: Any, free: Sequence[str] | str | None) -> tuple[str, ...]:
    """The path of each array that may move."""
    movable: list[str] = []
    jax.eval_shape(lambda tree: movable.extend(_bijectors(cast(tree, float_types(tree)[1]))), start)
    paths, held = [path for path in _arrays(start) if path in movable], _held(start)
    names = [free] if isinstance(free, str) else free

    def under(name: str) -> list[str]:
        if not isinstance(name, str):
            raise TypeError(f'free must list dotted paths such as "copula.rho", not {name!r}.')
        stem = name.replace("[", ".").replace("]", "")
        found = [path for path in paths if f"{path}.".startswith(f"{stem}.")]
        if not found:
            raise ValueError(f"free names {name!r}, but the parameters are {', '.join(paths)}.")
        return [path for path in found if path == stem or path not in held]

    usual = [path for path in paths if path not in held]
    chosen = usual if names is None else [path for name in names for path in under(name)]
    if not chosen:
        raise ValueError("There is nothing to fit: no parameter is free.")
    return tuple(dict.fromkeys(chosen))


def no_steps(start: Any, paths: tuple[str, ...]) -> dict[str, Array]:
    arrays = _arrays(start)
    return {path: jnp.zeros_like(arrays[path]) for path in paths}


def moved(base: Any, steps: dict[str, Array]) -> Any:
    bijectors = _bijectors(base)
    return replaced(base, {path: bijectors[path](step) for path, step in steps.items()})


def replaced(tree: Any, values: dict[str, Array]) -> Any:
    return jax.tree.map_with_path(lambda keys, leaf: values.get(dotted(keys), leaf), tree)


def reshaped(tree: Any, values: dict[str, Array]) -> Any:
    """Return `replaced`, with each value in the shape of the leaf that it replaces."""
    shapes = {path: jnp.shape(leaf) for path, leaf in _arrays(tree).items()}
    return replaced(tree, {path: value.reshape(shapes[path]) for path, value in values.items()})


def values_at(tree: Any, paths: tuple[str, ...]) -> dict[str, Array]:
    arrays = _arrays(tree)
    return {path: arrays[path] for path in paths}
