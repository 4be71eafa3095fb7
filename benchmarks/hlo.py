"""What a GPU has to do for a compiled program, counted in XLA's text of it."""

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPERATION = re.compile(r" = .*?[)}\]] ([a-z][a-z0-9-]*)\(")
_TURNS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LAUNCHED = {"fusion", "custom-call", "sort", "copy", "scatter"}


class Summary(NamedTuple):
    fusions: int
    loops: int
    # Of no known length: the host reads their condition at every turn. A branch counts as one.
    open_loops: int
    launches: int  # in one call, if each open loop takes one turn


def summary_of(text):
    found = _COMPUTATION.findall(text)
    lines = {name: body.splitlines() for _, name, body in found}
    (entry,) = (name for is_entry, name, _ in found if is_entry)

    def operation(line):
        return _OPERATION.search(line)[1]

    def launches(line):
        if (kind := operation(line)) not in ("while", "conditional", "call"):
            return kind in _LAUNCHED
        called = [name for name in re.findall(r"%([\w.-]+)", line) if name in lines]
        each = [sum(map(launches, lines[name])) for name in called]
        turns = _TURNS.search(line)
        return max(each) if kind == "conditional" else sum(each) * (int(turns[1]) if turns else 1)

    every = [line for own in lines.values() for line in own]
    loops = [line for line in every if operation(line) in ("while", "conditional")]
    return Summary(
        fusions=sum(operation(line) == "fusion" for line in every),
        loops=len(loops),
        open_loops=sum(not _TURNS.search(line) for line in loops),
        launches=sum(map(launches, lines[entry])),
    )
