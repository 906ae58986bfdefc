"""Counts a compiled CUDA program's kernel launches and host waits, from XLA's text of it."""

import re
from collections import Counter

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r"= (?:\(.*?\)|\S+) ([a-z-]+)\(")
_NO_KERNEL = re.compile(
    r"parameter|constant|(get-)?tuple(-element)?|bitcast|opt-barrier|after-all|.*-done"
)


def count(program: str, turns: int = 1) -> Counter[str]:
    """Return the number of kernel "launches", and of "waits" for a loop's test or a branch.

    A loop whose length depends on data is taken to run `turns` times.
    """
    found = _COMPUTATION.findall(program)
    bodies = {name: text.splitlines() for _, name, text in found}

    def within(name: str) -> Counter[str]:
        return sum(map(of_line, bodies[name]), Counter())

    def of_line(line: str) -> Counter[str]:
        operation = _OPERATION.search(line)
        if operation is None or _NO_KERNEL.fullmatch(operation[1]):
            return Counter()
        if operation[1] == "while":
            body = within(re.findall(r"body=%([\w.-]+)", line)[0])
            known = re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)
            body += Counter() if known else Counter(launches=1, waits=1)  # its test
            return Counter({k: n * int(known[0] if known else turns) for k, n in body.items()})
        if operation[1] not in ("call", "conditional"):
            return Counter(launches=1)
        called = [within(name) for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
        return max(called, key=Counter.total) + Counter(waits=int(operation[1] == "conditional"))

    return within(next(name for entry, name, _ in found if entry))
