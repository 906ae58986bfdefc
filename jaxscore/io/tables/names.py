"""Matching the names that a user gives with the names in a file."""

import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches


def folded(name: str) -> str:
    """Return a name in lower case, without accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if c.isalnum())


def find_name(wanted: str, names: Sequence[str], kind: str = "column", loosely: bool = True) -> int:
    """Return the index of the name `wanted`, or raise an error that lists the names.

    An exact match wins. Failing that, and if `loosely` is true, the names are compared after they
    are `folded`. `kind` is what the error messages call the things that are named.
    """
    found = [i for i, name in enumerate(names) if name == wanted.strip()]
    if loosely and not found:
        found = [i for i, name in enumerate(names) if folded(name) == folded(wanted) != ""]
    if len(found) > 1:
        raise ValueError(f"More than one {kind} is named {wanted!r}; rename one of them.")
    if not found:
        shown = [name for name in names if name]
        if len(shown) > 60:
            near = get_close_matches(wanted, shown, 10)
            shown = [*dict.fromkeys([*near, *shown[:50]]), f"... ({len(shown):,} in all)"]
        raise ValueError(f"There is no {kind} {wanted!r}. The {kind}s are: {', '.join(shown)}.")
    return found[0]


def split_lists(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return `wanted` with each list such as "a,b" split up, unless it is one of `names`."""
    return [part for name in wanted for part in ([name] if name in names else name.split(","))]


def exact_name(wanted: str, names: Sequence[str], kind: str = "column") -> str:
    """Return the name `wanted` as the file spells it."""
    return names[find_name(wanted, names, kind)]
