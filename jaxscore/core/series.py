"""Checking series that run over time."""

from typing import Any

import numpy as np

from jaxscore.core.arrays import Numbers, as_floats, float_types, known


def as_series(value: Numbers, name: str) -> Any:
    """A traced array, or a float64 copy on the host, with none of a wide input's digits lost."""
    host = known(value, name)
    return as_floats(value, name) if host is None else np.array(host, np.float64)


def series_type(**series: Numbers) -> Any:
    """The type to return for these inputs."""
    return float_types([as_floats(value, name) for name, value in series.items()])[0]
