"""Checks the package's shape annotations, such as `Float[Array, "T d"]`, on every call.

jaxtyping's own import hook would also check the fields of laws, which describe one case while
they hold a batch, and every other annotation, which mypy does already.
"""

import ast
import functools
import inspect
import sys
import types
import typing
from importlib.machinery import PathFinder, SourceFileLoader

import jax
from jaxtyping import AbstractArray, jaxtyped

_UNIONS = typing.Union, types.UnionType


def _shape_of(annotation):
    options = (
        typing.get_args(annotation) if typing.get_origin(annotation) in _UNIONS else [annotation]
    )
    return next((a for a in options if inspect.isclass(a) and issubclass(a, AbstractArray)), None)


def checked(fn):
    shapes = {name: shape for name, a in fn.__annotations__.items() if (shape := _shape_of(a))}
    if not shapes:
        return fn
    signature = inspect.signature(fn)

    def check(name, value):
        if name in shapes and isinstance(value, jax.Array) and not isinstance(value, shapes[name]):
            where = f"{fn.__module__}.{fn.__qualname__}"
            raise AssertionError(f"{name} of {where} is {jax.typeof(value)}, not {shapes[name]}.")

    def checking(*arguments, **options):
        with jaxtyped("context"):
            for name, value in signature.bind(*arguments, **options).arguments.items():
                check(name, value)
            check("return", result := fn(*arguments, **options))
        return result

    # As a part of the function's module, so that its warnings still point at the caller.
    names = globals() | {"__name__": fn.__module__}
    copy = types.FunctionType(checking.__code__, names, closure=checking.__closure__)
    return functools.update_wrapper(copy, fn)


class _Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                node.decorator_list.append(
                    ast.copy_location(ast.Name("_shapes_checked", ast.Load()), node)
                )
        return compile(tree, self.path, "exec")

    def exec_module(self, module):
        module._shapes_checked = checked
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        if name.startswith("jaxscore.") and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _Loader(name, spec.origin)
            return spec
        return None


def enforce():
    """For the modules that are imported from now on."""
    sys.meta_path.insert(0, _Finder)
