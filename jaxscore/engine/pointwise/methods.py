"""The methods for the scores that need no integral. In each table, the first that applies is used.

`formula.py` states what they compute, and `engine/problem.py` explains the fields of a row.
"""

from jaxscore.engine.ensembles import counts
from jaxscore.engine.pointwise import cholesky, density, events, low_rank, moments, quantiles
from jaxscore.engine.problem import Method, always

# A whole batch at once, with one observation per forecast
LOG_OF_NORMALS = (
    # Up to 12 variables
    Method("substitution", cholesky.has_few_variables, cholesky.by_substitution, device="cpu"),
    Method("triangular solves", always, cholesky.by_library),
)
# An accelerator fuses the general form, so it has no need of this one.
PROBABILITY_OF_ENSEMBLES = (
    Method("counts of members", counts.covers, events.by_counts, counts.scratch, device="cpu"),
)

# A whole batch at once, with any number of observations per forecast
LOG_OF_LOW_RANK_NORMALS = (Method("Woodbury", always, low_rank.score),)

# One forecast with all its observations
LOG = (Method("density", always, density.log_score),)
PROBABILITY = (Method("CDF", always, events.probability, events.scratch),)
QUANTILES = (Method("quantiles", always, quantiles.quantile_scores),)
PARTS = (Method("parts of the quantile scores", always, quantiles.parts),)
INTERVAL = (Method("ends of an interval", always, quantiles.interval_terms),)
COVERAGE = (Method("coverage of an interval", always, quantiles.coverage_terms),)
PROJECTED = (Method("projections", always, quantiles.of_projections, quantiles.projection_scratch),)
DAWID_SEBASTIANI = (
    Method("moments", always, moments.dawid_sebastiani_score, moments.dawid_sebastiani_scratch),
)
SPREAD = (Method("spread and error", always, moments.spread_and_error, moments.scratch),)
