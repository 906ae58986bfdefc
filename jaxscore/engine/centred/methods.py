"""The methods for the centred MCRPS. In each table, the first row that applies is used.

`formula.py` states what they compute, and `engine/problem.py` explains the fields of a row.
"""

from jaxscore.engine.centred import ensembles, laws
from jaxscore.engine.problem import Method, always, has_discrete_law

# A batch of ensembles with one observation each, under one weight
FOR_ENSEMBLES = (
    Method(
        "signs of pairs",
        always,
        ensembles.score,
        ensembles.cpu_scratch,
        accelerator_scratch=ensembles.accelerator_scratch,
    ),
)

# One forecast with all its observations
METHODS = (
    Method("members' kernel", has_discrete_law, laws.of_members, laws.members_scratch),
    Method("kernel of draws", always, laws.of_draws, laws.draws_scratch, guard=laws.guard_draws),
)
