"""Scores and compares archives of forecasts, from files, DataFrames or xarray objects.

`verify` does all that the command `jaxscore score` does, and returns tidy tables.
"""

# `io.archives` reads an archive one piece at a time. `_tally` passes each piece through
# `_screening`, `_case_scores`, `_alignment` and `_totals`, so start reading there. `_summary` then
# turns the totals into means, and `_text` formats them.

from jaxscore.verification._report import Report
from jaxscore.verification._verify import verify

__all__ = ["Report", "verify"]
