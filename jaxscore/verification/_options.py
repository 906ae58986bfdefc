"""The options that say how an archive's forecasts are scored.

The options that say how it is read are `io.archives.archive.Request`. This module does not import
pandas, so that the command can use it while it builds its parser.
"""

from collections.abc import Sequence
from typing import NamedTuple

SCORES = ("crps", "energy", "variogram", "mcrps", "lpm", "fair_variogram", "wis", "centred_mcrps")
CHOICES = {
    "scores": SCORES,
    "transform": ("log1p", "sqrt"),
    "weekly": ("sum", "mean", "last"),
    "lead_unit": ("minutes", "hours", "days", "weeks", "months", "years"),
    "dtype": ("float64", "float32"),
}


class Options(NamedTuple):
    """The choice of scores and their settings. Each field is named after its command-line flag.

    Attributes:
        scores: Names from `SCORES`. If empty, one variable gets the CRPS, several variables get
            the energy and variogram scores, and quantiles get the weighted interval score.
        threshold: The thresholds whose exceedance gets a Brier score.
        low: The lower end of the weight function h: none, one in all, or one per variable.
        high: The upper end of h, given in the same way.
        uniform: Make h a uniform density between its ends. Otherwise h is 1 there.
        order: The order of the variogram score.
        fair: Use the fair scores, which never pair a member with itself.
        omit_nan: Score a case that lacks some members by the rest, instead of skipping the case.
        missing: The numbers that mark a missing value.
        interaction: The interaction of the centred MCRPS, or None for its default.
        transform: The name of NumPy's function that gives the scale of the scores, if any.
    """

    scores: Sequence[str] = ()
    threshold: Sequence[float] = ()
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    uniform: bool = False
    order: float = 0.5
    fair: bool = False
    omit_nan: bool = False
    missing: Sequence[float] = ()
    interaction: float | None = None
    transform: str | None = None

    @property
    def needs_observed_weight(self) -> bool:
        """Return whether the centred MCRPS is wanted, with no box to weight it on."""
        return "centred_mcrps" in self.scores and not (self.low and self.high)
