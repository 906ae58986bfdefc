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


def require_same_index(**series: Any) -> None:
    """pandas objects are read by position, so their labels must agree."""
    labelled = [(name, value.index) for name, value in series.items() if hasattr(value, "iloc")]
    for name, index in labelled[1:]:
        first, expected = labelled[0]
        if not index.equals(expected):
            raise ValueError(
                f"The indexes of {first} and {name} differ, so their rows would be mismatched. "
                "Align them first, as with pandas' align(..., join='inner')."
            )
