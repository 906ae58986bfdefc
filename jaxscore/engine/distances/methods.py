"""The methods for the energy and variogram scores. In each table, the first that applies is used.

Each row names the file that holds its condition, its code and its memory. `formula.py` states what
all of them compute, and `engine/problem.py` explains the fields of a row.
"""

from functools import partial

from jaxscore.engine.distances import (
    energy,
    energy_of_laws,
    energy_of_normals,
    variogram,
    variogram_of_laws,
)
from jaxscore.engine.problem import Method, always, has_discrete_law

_OnCpu, _OnAccelerator = partial(Method, device="cpu"), partial(Method, device="accelerator")

# A batch of ensembles with one observation each
ENERGY_OF_ENSEMBLES = (
    # Any exponent but 1, which all the later rows assume
    Method(
        "powers of distances", energy.has_another_exponent, energy.by_powers, energy.pairs_scratch
    ),
    _OnAccelerator("fused pairs", always, energy.by_fused_pairs, energy.accelerator_scratch),
    # More than 16 variables, and 4 to 2,048 members
    Method("Gram matrix", energy.suits_a_gram_matrix, energy.by_gram_matrix, energy.gram_scratch),
    # More than 16 variables, and up to 3 members
    Method("neighbours", energy.suits_neighbours, energy.by_neighbours, energy.gram_scratch),
    # Up to 16 variables
    Method("each pair once", energy.has_few_variables, energy.by_pairs, energy.cpu_scratch),
    Method("unit vectors", always, energy.by_differences, energy.cpu_scratch),
)
VARIOGRAM_OF_ENSEMBLES = (
    # Up to 4,096 variables
    _OnAccelerator(
        "table of pairs", variogram.fits_a_table, variogram.by_table, variogram.table_scratch
    ),
    Method("fair shifts", variogram.is_fair, variogram.by_shifts, variogram.shift_scratch),
    # 64 or more cases, more than 25 members, and up to 32 variables
    Method("rows of pairs", variogram.suits_rows, variogram.by_rows, variogram.gradient_scratch),
    Method("shifts with gradient", always, variogram.by_gradient, variogram.gradient_scratch),
)

# One forecast with all its observations
ENERGY = (
    _OnCpu(
        "distances of members",
        has_discrete_law,
        energy_of_laws.of_members,
        energy_of_laws.members_scratch,
    ),
    Method(
        "stacked distances of members",
        has_discrete_law,
        partial(energy_of_laws.of_members, stack=True),
        energy_of_laws.members_scratch,
    ),
    # Normals and their mixtures, with no weight function and no rule
    Method(
        "integral for normals",
        energy_of_normals.covers,
        energy_of_normals.score,
        energy_of_normals.scratch,
    ),
    Method(
        "distances of draws",
        always,
        energy_of_laws.of_draws,
        energy_of_laws.draws_scratch,
        guard=energy_of_laws.guard_cusp,
    ),
)
VARIOGRAM = (
    Method("table of differences", always, variogram_of_laws.score, variogram_of_laws.scratch),
)
