"""The command `jaxscore study simulation`, which prints the paper's Tables 1 to 5."""

import argparse
from collections.abc import Callable

import jax
import numpy as np

from jaxscore.cli import options
from jaxscore.cli.terminal import print_table, with_progress
from jaxscore.studies import simulation
from jaxscore.studies.simulation import CANDIDATES, DECILES, DESIGNS, TRUTH, Candidate, Table


def register(add_command: Callable[..., options.Parser]) -> None:
    """Declare the command and its options."""
    parser = add_command(
        "simulation",
        help="the paper's Tables 1 to 5",
        description="Score 13 bivariate normals on draws from the first of them, and print each "
        "one's mean score less the truth's, as in the paper's Tables 1 to 5.",
    )
    add, integer_from = parser.add_argument, options.integer_from
    add(
        "--exact", action="store_true", help="print population values at the paper's printed levels"
    )
    add("--repeats", type=integer_from(1), metavar="N", help="count the truth's wins in N samples")
    sample_size = integer_from(10)
    add("--observations", type=sample_size, default=200_000, metavar="T", help="default: 200000")
    add("--seed", type=integer_from(0), default=0, help="default: 0")
    options.add_plot(parser, "the score differences by level")
    options.add_computing(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Compute the tables from samples or by integration, and print them."""
    options.check_outputs([], plot=arguments.plot)
    key = jax.random.key(arguments.seed)

    def sample(repeat: int) -> list[Table]:
        y = simulation.observe(jax.random.fold_in(key, repeat), arguments.observations)
        return [simulation.sampled_table(design, y) for design in DESIGNS]

    repeats = range(arguments.repeats or (0 if arguments.exact else 1))
    samples = [sample(repeat) for repeat in with_progress(repeats, "Scoring samples")]
    if arguments.exact:
        tables = [simulation.population_table(one) for one in with_progress(DESIGNS, "Integrating")]
        source = "population values"
    else:
        tables, source = samples[0], f"{arguments.observations:,} observations"
    for number, (design, table) in enumerate(zip(DESIGNS, tables, strict=True), start=1):
        print_table(
            f"Table {number}: {design.surface} level sets and {design.score_name}, "
            f"h {design.weight_name}, {source}\n"
            f"Mean score less the truth's, x 10^{design.exponent}; lower is better",
            ["Level", *(f"{level:.3f}" for level in table.levels), design.score_name],
            (
                [_label(candidate), *(f"{value:.1f}" for value in row * 10**design.exponent)]
                for candidate, row in zip(CANDIDATES, table.differences, strict=True)
            ),
            whole=True,  # as in the paper
        )
    if arguments.repeats:
        wins = np.sum([[table.truth_wins for table in tables] for tables in samples], axis=0)
        print_table(
            f"Samples, out of {arguments.repeats}, in which the truth has the lowest mean score",
            ["Level at decile", *(f"{decile:.1f}" for decile in DECILES), "L2"],
            ([f"Table {number}", *map(str, row)] for number, row in enumerate(wins, start=1)),
            whole=True,
        )
    if arguments.plot is not None:
        from jaxscore.cli.pictures import draw_differences

        titles = (f"Level sets of the {one.surface}, h {one.weight_name}" for one in DESIGNS)
        by_title = dict(zip(titles, tables, strict=True))
        draw_differences(arguments.plot, by_title, list(map(_label, CANDIDATES)))


def _label(candidate: Candidate) -> str:
    """Return the parameter in which a candidate differs from the truth, such as "mean 0.4"."""
    changes = zip(Candidate._fields, candidate, TRUTH, strict=True)
    return next((f"{name} {value:g}" for name, value, true in changes if value != true), "truth")
