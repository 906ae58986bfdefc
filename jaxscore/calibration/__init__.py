"""Checks of whether forecasts are calibrated, and decompositions that say why a score is poor.

The checks are the probability integral transform (PIT), the coverage of intervals and level sets,
the rank histogram, and the ratio of spread to error. The decompositions split the mean Brier score
and the mean continuous ranked probability score (CRPS).
"""

from jaxscore.calibration._decompositions import crps_decomposition, reliability
from jaxscore.calibration._pit import coverage, pit
from jaxscore.calibration._ranks import rank_histogram
from jaxscore.calibration._spread import spread_skill

__all__ = ["coverage", "crps_decomposition", "pit", "rank_histogram", "reliability", "spread_skill"]
