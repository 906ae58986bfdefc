"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxscore.io._source import Dialect


def add_computing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-cache", action="store_true", help="neither read nor keep compiled code on disk"
    )
    parser.add_argument(
        "--dtype", choices=["float64", "float32"], default="float64", help="default: float64"
    )


def add_missing(parser: argparse.ArgumentParser) -> None:
    several: Any = {"nargs": "+", "action": "extend", "default": [], "type": float}
    parser.add_argument(
        "--missing", **several, metavar="X", help="numbers that mark a missing value"
    )


def add_dialect(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("for files that are ambiguous")
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"])
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1250")
    group.add_argument(
        "--sheet", metavar="NAME", help="a workbook's sheet, or one of a file's tables"
    )
    return group


def dialect_of(arguments: argparse.Namespace) -> "Dialect":
    from jaxscore.io._source import Dialect

    return Dialect(*(getattr(arguments, name, None) for name in Dialect._fields))


def integer_from(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"must be from {least} to {2**31 - 1}, not {text}")
        return int(text)

    return integer


def probability(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie strictly between 0 and 1, not {text}")
    return float(text)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise argparse.ArgumentTypeError(f"must be finite, not {text}")
    return float(text)
