"""Whether forecasts are calibrated, and the parts of a score that say why it is poor."""

from jaxscore.calibration._decompositions import crps_decomposition, reliability
from jaxscore.calibration._pit import coverage, pit
from jaxscore.calibration._ranks import rank_histogram
from jaxscore.calibration._spread import spread_skill

__all__ = ["coverage", "crps_decomposition", "pit", "rank_histogram", "reliability", "spread_skill"]
