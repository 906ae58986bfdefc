"""GARCH margins, CoVaR and its backtest: the paper's section 6.2."""

from jaxscore.risk._backtest import backtest
from jaxscore.risk._covar import covar, measures
from jaxscore.risk._garch import fit_garch, rolling_garch
from jaxscore.risk._rolling_covar import rolling_covar

__all__ = ["backtest", "covar", "fit_garch", "measures", "rolling_covar", "rolling_garch"]
