"""Reading time series, such as returns and scores, without losing precision."""

from typing import Any

import numpy as np

from jaxscore.core.arrays import Numbers, as_floats, float_types, known


def as_series(value: Numbers, name: str) -> Any:
    """Return a concrete series as a float64 NumPy copy, and a traced series as a JAX array."""
    host = known(value, name)
    return as_floats(value, name) if host is None else np.array(host, np.float64)


def series_type(**series: Numbers) -> Any:
    """Return the dtype of a result that is computed from these series."""
    return float_types([as_floats(value, name) for name, value in series.items()])[0]
