"""The record in which a `Survey` holds its histograms.

A pickled `Survey` refers to `Answers` by the name of this module, so the class must stay here.
"""

from typing import NamedTuple

import numpy as np


class Answers(NamedTuple):
    """The forecasters' histograms for one variable and target period in one survey round."""

    target: str
    edges: np.ndarray
    probs: dict[int, np.ndarray]  # keyed by forecaster
