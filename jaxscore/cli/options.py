"""The parser, and the options and value checks that several commands share."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from jaxscore.core.text import printable

if TYPE_CHECKING:
    from jaxscore.io.tables.source import Dialect


class Parser(argparse.ArgumentParser):
    """A parser with one-line errors, and abbreviations that keep their meaning.

    argparse accepts any prefix that fits only one flag. A command lists in `abbreviations` the
    prefixes that were valid in a release, but that also fit a newer flag.
    """

    abbreviations: Mapping[str, str] = {}

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: object = None) -> Any:
        parts = (word.partition("=") for word in (sys.argv[1:] if args is None else args))
        words = [self.abbreviations.get(flag, flag) + sign + value for flag, sign, value in parts]
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}. See {self.prog} --help.\n")


def add_plot(parser: Parser, what: str) -> None:
    """Add `--plot`, whose help says that it draws `what`."""
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what}, as PNG, PDF or SVG")


def check_outputs(inputs: Sequence[str | Path], **paths: str | None) -> None:
    """Raise any error that writing the files of these options would raise, before the work."""
    from jaxscore.io import _output  # This imports pandas, which is slow.

    _output.check_outputs(inputs, **paths)


def add_computing(parser: Parser) -> None:
    """Add `--no-cache` and `--dtype`, which `main` reads for every command."""
    add = parser.add_argument
    add("--no-cache", action="store_true", help="neither read nor keep compiled code on disk")
    add("--dtype", choices=["float64", "float32"], default="float64", help="default: float64")


def add_missing(parser: Parser) -> None:
    """Add `--missing`, which takes any number of values."""
    add, text = parser.add_argument, "numbers that mark a missing value"
    add("--missing", nargs="+", action="extend", default=[], type=float, metavar="X", help=text)


def add_dialect(parser: Parser) -> Callable[..., argparse.Action]:
    """Add the group of options for ambiguous files, and return a function that adds more to it."""
    add = parser.add_argument_group("for files that are ambiguous").add_argument
    add("--date-order", choices=["dmy", "mdy", "ymd"])
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or one of a file's tables")
    return add


def dialect_of(arguments: argparse.Namespace) -> "Dialect":
    """Return the options for ambiguous files. An option that the command lacks is None."""
    from jaxscore.io.tables.source import Dialect

    return Dialect(*(getattr(arguments, name, None) for name in Dialect._fields))


def integer_from(least: int) -> Callable[[str], int]:
    """Return a function that parses an integer from `least` to the largest 32-bit integer."""

    def integer(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"must be from {least} to {2**31 - 1}, not {text}")
        return int(text)

    return integer


def probability(text: str) -> float:
    """Parse a number strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie strictly between 0 and 1, not {text}")
    return float(text)


def positive(text: str) -> float:
    """Parse a positive, finite number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def finite(text: str) -> float:
    """Parse a finite number."""
    if not math.isfinite(float(text)):
        raise argparse.ArgumentTypeError(f"must be finite, not {text}")
    return float(text)
