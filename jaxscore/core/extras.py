"""Importing optional dependencies, with an error that says how to install a missing one."""

import importlib
from typing import Any


def imported(module: str, extra: str) -> Any:
    """Import and return a module that jaxscore's optional `extra` installs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module.partition('.')[0]}, from jaxscore's {extra} extra. In the clone, "
            f'run: pip install ".[{extra}]"',
            name=error.name,
        ) from None
