"""The `jaxscore` command."""

import argparse
from collections.abc import Sequence

import jax

from jaxscore.cli import simulation


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxscore", description="Score multivariate forecasts and their level sets."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    study = commands.add_parser("study", help="run one of the paper's studies")
    simulation.register(study.add_subparsers(required=True, metavar="STUDY"))
    arguments = parser.parse_args(argv)
    try:
        with jax.enable_x64(arguments.dtype == "float64"):
            arguments.run(arguments)
    except KeyboardInterrupt:
        return 130
    return 0
