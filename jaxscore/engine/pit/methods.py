"""The methods for the PIT. In each table, the first row that applies is used.

`formula.py` states what they compute, and `engine/problem.py` explains the fields of a row.
"""

from functools import partial

from jaxscore.core.derivatives import forbid_derivative
from jaxscore.engine.ensembles import counts
from jaxscore.engine.pit import exact, kendall, ranks
from jaxscore.engine.problem import Method, always, has_discrete_law

_NO_DERIVATIVE = "A PIT has no derivative. Use jax.lax.stop_gradient, or a CDF."
_Row = partial(Method, guard=partial(forbid_derivative, message=_NO_DERIVATIVE))

# A batch of ensembles with one observation each. An accelerator fuses the general form instead.
FOR_ENSEMBLES = (
    Method("ranks by counting", counts.covers, ranks.by_counts, counts.scratch, device="cpu"),
)

# One forecast with all its observations
METHODS = (
    # A CDF or LPM in one variable
    _Row("CDF's two ends", exact.is_on_the_line, exact.on_the_line),
    # Any other ensemble
    _Row("pooled members", has_discrete_law, ranks.of_members, ranks.members_scratch),
    # The density of a normal or t
    _Row("Mahalanobis distance", exact.has_ellipses, exact.of_ellipse, exact.ellipse_scratch),
    # A continuous bivariate CDF, with up to 1,024 observations per forecast
    _Row("Kendall's function", kendall.covers, kendall.of_copula, kendall.scratch),
    _Row("draws of g", always, ranks.of_draws, lambda problem: ranks.DRAWS),
)
