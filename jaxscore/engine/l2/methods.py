"""The methods for the L² scores. In each table, the first row that applies computes the score.

Each row names the file that holds its condition, its code and its memory. `formula.py` states what
all of them compute, and `engine/problem.py` explains the fields of a row.
"""

from functools import partial

from jaxscore.engine.l2 import (
    bins,
    closed_forms,
    draws,
    lattice,
    on_nodes,
    orthants,
    pairs,
    pools,
    quantile_panels,
    tiles,
    wide_box,
)
from jaxscore.engine.l2 import ensemble_crps as crps
from jaxscore.engine.l2 import ensemble_mcrps as mcrps
from jaxscore.engine.problem import Method, always
from jaxscore.engine.quadrature import guards, nodes, over_members
from jaxscore.engine.quadrature.problem import MOST_FOR_CORNERS, MOST_FOR_DRAWS, large_scratch

_OnCpu = partial(Method, device="cpu")
_FromDraws = partial(Method, scratch=large_scratch, guard=draws.guard, rough_from=draws.rough_from)

# The CRPS or MCRPS of a batch of ensembles with one observation each, under a product weight
FOR_ENSEMBLES = (
    # The CRPS of 2,048 or more cases, with up to 64 members
    _OnCpu("sorting network", crps.suits_a_network, crps.by_network, crps.cpu_scratch),
    # The CRPS of 129 or more members
    _OnCpu("sorted gaps", crps.suits_sorting, crps.by_gaps, crps.cpu_scratch),
    # Any other CRPS on a CPU
    _OnCpu("ranks of members", crps.covers, crps.by_ranks, crps.cpu_scratch),
    # The CRPS on an accelerator
    Method("table of signs", crps.covers, crps.by_table, crps.accelerator_scratch),
    # The MCRPS in up to 8 variables
    _OnCpu("masses above pairs", mcrps.has_few_variables, mcrps.by_pairs, mcrps.cpu_scratch),
    # Any other MCRPS
    Method(
        "masses above members",
        always,
        mcrps.by_members,
        mcrps.cpu_scratch,
        accelerator_scratch=mcrps.accelerator_scratch,
    ),
)

# Every other L² score and divergence, one forecast at a time
METHODS = (
    # The call's rule gives or draws the nodes
    Method(
        "nodes",
        nodes.are_given,
        on_nodes.score,
        on_nodes.scratch,
        on_nodes.divergence,
        guards.on_nodes,
    ),
    # More than two variables, where no row below applies
    Method(
        "default nodes",
        on_nodes.needs_default_nodes,
        nodes.by_default(on_nodes.score),
        large_scratch,
        nodes.by_default(on_nodes.divergence),
        guards.on_nodes,
        most_variables=MOST_FOR_CORNERS,
        rough_from=nodes.rough_from,
    ),
    # A divergence from an ensemble
    over_members.method(pairs.compares_with_members),
    # A mixture that holds an ensemble
    _FromDraws("parts of a pool", pools.covers, pools.score, divergence=pools.score),
    # A family that has a formula, with h = 1
    Method(
        "the family's CRPS",
        closed_forms.has_own_crps,
        closed_forms.own_crps,
        closed_forms.own_scratch,
    ),
    # Normals and their mixtures, with h = 1
    Method(
        "closed forms",
        closed_forms.covers,
        closed_forms.score,
        closed_forms.cpu_scratch,
        closed_forms.divergence,
        accelerator_scratch=closed_forms.table_scratch,
    ),
    # The CRPS of a histogram
    Method("bins", bins.covers, bins.score, bins.scratch),
    # Any other ensemble whose kernel and weight have a closed form
    Method("pairs of members", pairs.covers, pairs.score, pairs.scratch, pairs.squared_norm),
    # The LPM score in more than two variables
    _FromDraws(
        "moments of draws",
        draws.covers_moments,
        draws.score,
        divergence=draws.divergence,
        most_variables=MOST_FOR_CORNERS,
    ),
    # Any other score in more than two variables
    _FromDraws(
        "pairs of draws",
        draws.covers,
        draws.score,
        divergence=draws.divergence,
        most_variables=MOST_FOR_DRAWS,
    ),
    # A copula between two ensembles
    Method("lattice", lattice.covers, lattice.score, tiles.scratch),
    # A CDF or LPM, with 128 or more observations per forecast
    Method("orthants", orthants.covers, orthants.score, tiles.scratch),
    # The CRPS of a CDF that has no jumps, with h = 1
    Method(
        "between quantiles", quantile_panels.covers, quantile_panels.score, quantile_panels.scratch
    ),
    # The MCRPS of 1,024 or more bivariate normals under a box
    _OnCpu("wide box", wide_box.covers, wide_box.score, tiles.scratch),
    # Everything else in one or two variables
    Method("tiles", always, tiles.score, tiles.scratch, tiles.divergence),
)
