"""The `jaxscore` command, which parses options and prints results.

Each subcommand has a module with `register`, which declares its options, and `run`. The computing
is in `verification` and `studies`. Modules that need pandas or matplotlib are imported inside the
functions that use them, because pandas is slow to import and matplotlib is optional.
"""

import os
import sys
from collections.abc import Sequence

import jax

from jaxscore._signals import stopping_cleanly
from jaxscore._version import __version__
from jaxscore.cli import covar, score, simulation, survey
from jaxscore.cli.cache import compilation_cache_on_disk
from jaxscore.cli.options import Parser
from jaxscore.core.text import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Bad input gives one line on stderr."""
    description = "Score multivariate forecasts and their level sets."
    parser = Parser(prog="jaxscore", description=description)
    parser.add_argument("--version", action="version", version=f"jaxscore {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    score.register(commands.add_parser)
    covar.register(commands.add_parser)
    study = commands.add_parser("study", help="run one of the paper's studies")
    studies = study.add_subparsers(required=True, metavar="STUDY")
    simulation.register(studies.add_parser)
    survey.register(studies.add_parser)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # escape a character that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with (
            stopping_cleanly(),
            jax.enable_x64(arguments.dtype == "float64"),
            compilation_cache_on_disk(not arguments.no_cache),
        ):
            arguments.run(arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes stdout as it exits, which would raise the same error again.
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
