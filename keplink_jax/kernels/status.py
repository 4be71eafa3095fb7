"""Failure as data: a code that survives `jit` and `vmap`, where an exception would not."""

from enum import IntEnum


class Status(IntEnum):
    """Why a pair, triplet or orbit may have no result. Kernels return its values as integers.

    >>> Status(4).message
    'the orbit hits the Sun or a planet'
    """

    OK = 0
    NOT_CONVERGED = 1
    DEGENERATE = 2
    NOT_FINITE = 3
    COLLISION = 4
    TOO_MANY_STEPS = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "solved",
    Status.NOT_CONVERGED: "the iteration did not converge",
    Status.DEGENERATE: (
        "the geometry is degenerate: no motion, or the Sun and the lines of sight in one plane"
    ),
    Status.NOT_FINITE: "a value is not finite, or a date is outside the table of planets",
    Status.COLLISION: "the orbit hits the Sun or a planet",
    Status.TOO_MANY_STEPS: "the orbit stays too close to the Sun or a planet to integrate",
}
