"""Chooses the centred MCRPS's weight from the spread of an archive's observations."""

from collections.abc import Iterable

import numpy as np

from jaxscore import weights
from jaxscore.verification._screening import Screened

NOTICE = (
    "The weight of centred_mcrps is a normal with each variable's observed mean and standard "
    "deviation, so its values can be compared only within this run. To fix a uniform weight "
    "instead, pass --low and --high."
)


def observed_weight(parts: Iterable[Screened]) -> weights.Normal | None:
    """Return a normal with the mean and standard deviation of all the parts' observations.

    The parts must have their variables in one order. The result is None if there are no cases.
    """
    summaries, variables = [], list[str]()
    for cases in parts:
        if len(y := cases.y.astype(float)):
            summaries.append((len(y), y.mean(0), y.var(0), y.min(0), y.max(0)))
            variables = cases.variables
    if not summaries:
        return None
    counts, means, variances, lowest, highest = map(np.array, zip(*summaries, strict=True))
    if (is_constant := lowest.min(0) == highest.max(0)).any():
        raise ValueError(
            f"The observations of {variables[is_constant.argmax()]} do not vary, so they cannot "
            "set the weight of centred_mcrps. Pass --low and --high."
        )
    mean = np.average(means, 0, counts)
    return weights.Normal(mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, counts)))
