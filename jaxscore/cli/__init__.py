"""The `jaxscore` command."""

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import jax

from jaxscore._signals import stopping_cleanly
from jaxscore._version import __version__
from jaxscore.cli import covar, score, simulation, survey
from jaxscore.cli.cache import compiled_code_kept
from jaxscore.core.text import printable


class _Parser(argparse.ArgumentParser):
    # Abbreviations that a newer option would make ambiguous keep their meaning.
    abbreviations: Mapping[str, str] = {}

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parts = (word.partition("=") for word in (sys.argv[1:] if args is None else args))
        words = [self.abbreviations.get(flag, flag) + sign + value for flag, sign, value in parts]
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="jaxscore", description="Score multivariate forecasts and their level sets."
    )
    parser.add_argument("--version", action="version", version=f"jaxscore {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    score.register(commands)
    covar.register(commands)
    study = commands.add_parser("study", help="run one of the paper's studies")
    studies = study.add_subparsers(required=True, metavar="STUDY")
    simulation.register(studies)
    survey.register(studies)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show loses no result
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with (
            stopping_cleanly(),
            jax.enable_x64(arguments.dtype == "float64"),
            compiled_code_kept(not arguments.no_cache),
        ):
            arguments.run(arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough memory for this input; split it.")
    except (ValueError, ModuleNotFoundError) as error:
        return _fail(str(error))
    return 0


def _fail(message: str) -> int:
    print(f"jaxscore: error: {printable(message)}", file=sys.stderr)
    return 1
