"""Systemic risk: GARCH margins, CoVaR forecasts and their backtest, as in the paper's Section 6.2.

A stock is in distress when its return is below its value at risk (VaR), which is a low quantile of
the return. The market's conditional value at risk (CoVaR) is a low quantile of the market's return,
given that the stock is in distress.
"""

from jaxscore.risk._backtest import backtest
from jaxscore.risk._covar import covar, measures
from jaxscore.risk._garch import fit_garch, rolling_garch
from jaxscore.risk._garch_filter import filter_garch
from jaxscore.risk._rolling_covar import rolling_covar
from jaxscore.risk._shortfall import expected_shortfall, fissler_ziegel_score

__all__ = [
    "backtest",
    "covar",
    "expected_shortfall",
    "filter_garch",
    "fissler_ziegel_score",
    "fit_garch",
    "measures",
    "rolling_covar",
    "rolling_garch",
]
