"""Finds the outputs that a page of the manual shows, and compares them with what is printed.

An output follows its statement directly, in unindented `# ` comment lines. If there are none, it is
the comment at the end of the statement. All the examples of a page share their variables.
"""

import ast
import contextlib
import io
import itertools
import re
import textwrap
from decimal import Decimal

_EXAMPLE = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
_FLOAT32_NOISE = Decimal("1e-5")


def outputs_of(page):
    """Run a page's examples, and yield the line, shown output and printed output of each print."""
    names = {"__name__": "__main__"}
    for example in _EXAMPLE.finditer(page):
        source = "\n" * page.count("\n", 0, example.start(2)) + textwrap.dedent(example[2])
        for statement in ast.parse(source).body:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(ast.Module([statement], []), "<page>", "exec"), names)
            if printed.getvalue() or _calls_print(statement):
                yield statement.lineno, _shown(source, statement), printed.getvalue()


def _calls_print(statement):
    is_a_definition = isinstance(statement, ast.FunctionDef | ast.ClassDef)
    names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
    return "print" in names and not is_a_definition


def _shown(source, statement):
    last, *later = source.split("\n")[statement.end_lineno - 1 :]
    trailing = last.encode()[statement.end_col_offset :].decode().strip()  # ast counts bytes
    comments = list(itertools.takewhile(lambda line: line.startswith("#"), later)) or [trailing]
    return "\n".join(line[2:] for line in comments)


def agree(shown, printed):
    """Return whether two outputs have the same words, and the same numbers but for rounding."""
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(printed)
    same_words = list(map(_unpadded, ours[::2])) == list(map(_unpadded, theirs[::2]))
    return same_words and all(map(_same_number, ours[1::2], theirs[1::2]))


def _unpadded(text):
    """Drop spaces, and shorten a table's rules, since both depend on how wide the numbers are."""
    return re.sub(r"-+", "-", "".join(text.split()))


def _same_number(shown, printed):
    """Whole numbers must be equal. Others may differ by float32's noise, or by one in the last
    place if they have at least three significant digits, as rounding may go either way."""
    a, b = Decimal(shown), Decimal(printed)
    if "." not in shown + printed:
        return a == b
    size = max(abs(a), abs(b))
    last_place = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= max(_FLOAT32_NOISE * size, last_place if size >= 100 * last_place else 0)
