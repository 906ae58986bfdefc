"""Finding a forecast's parameters by dotted path, and moving them within their constraints."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import cast, float_types
from jaxscore.core.bijectors import Bijector, arrays_and_parts, dotted
from jaxscore.fitting.problem import Fittable

T = TypeVar("T", bound=Fittable)


def _arrays_by_path(tree: Fittable) -> dict[str, Array]:
    return {dotted(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}


def _bijectors(family: Fittable, prefix: str = "") -> dict[str, Bijector]:
    """Return the bijector of each array by its path, including the arrays of nested families.

    A family may replace the bijector of a nested array, whose range it narrows.
    """
    bijectors: dict[str, Bijector] = {}
    for path, part in arrays_and_parts(family)[1].items():
        bijectors |= _bijectors(part, f"{prefix}{path}.")
    return bijectors | {prefix + name: bijector for name, bijector in family._bijectors().items()}


def _held_paths(family: Fittable, prefix: str = "") -> set[str]:
    """Return the paths that move only if they are named in full, such as the ends of a support."""
    parts = arrays_and_parts(family)[1].items()
    own = {prefix + name for name in getattr(type(family), "_held", ())}
    return own.union(*(_held_paths(part, f"{prefix}{path}.") for path, part in parts))


def free_paths(start: Fittable, free: Sequence[str] | str | None) -> tuple[str, ...]:
    """Return the dotted path of each array that may move, given the `free` argument of `fit`."""
    movable: list[str] = []
    jax.eval_shape(lambda tree: movable.extend(_bijectors(cast(tree, float_types(tree)[1]))), start)
    paths, held = [path for path in _arrays_by_path(start) if path in movable], _held_paths(start)
    names = [free] if isinstance(free, str) else free

    def paths_under(name: str) -> list[str]:
        if not isinstance(name, str):
            raise TypeError(f'free must list dotted paths such as "copula.rho", not {name!r}.')
        stem = name.replace("[", ".").replace("]", "")
        found = [path for path in paths if f"{path}.".startswith(f"{stem}.")]
        if not found:
            raise ValueError(f"free names {name!r}, but the parameters are {', '.join(paths)}.")
        return [path for path in found if path == stem or path not in held]

    defaults = [path for path in paths if path not in held]
    chosen = defaults if names is None else [path for name in names for path in paths_under(name)]
    if not chosen:
        raise ValueError("There is nothing to fit: no parameter is free.")
    return tuple(dict.fromkeys(chosen))


def zero_steps(start: Fittable, paths: tuple[str, ...]) -> dict[str, Array]:
    return {path: jnp.zeros_like(array) for path, array in arrays_at(start, paths).items()}


def moved(base: T, steps: dict[str, Array]) -> T:
    """Return the forecast that is these unconstrained steps away from `base`."""
    bijectors = _bijectors(base)
    return replaced(base, {path: bijectors[path](step) for path, step in steps.items()})


def replaced(tree: T, values: dict[str, Array]) -> T:
    """Return the tree with new values at the given paths."""
    return jax.tree.map_with_path(lambda keys, leaf: values.get(dotted(keys), leaf), tree)


def reshaped(tree: T, values: dict[str, Array]) -> T:
    """Return the tree with new values, each reshaped to match the leaf that it replaces."""
    shapes = {path: jnp.shape(leaf) for path, leaf in _arrays_by_path(tree).items()}
    return replaced(tree, {path: value.reshape(shapes[path]) for path, value in values.items()})


def arrays_at(tree: Fittable, paths: tuple[str, ...]) -> dict[str, Array]:
    arrays = _arrays_by_path(tree)
    return {path: arrays[path] for path in paths}
