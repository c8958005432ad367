"""How a run went, and how it ended."""

from enum import IntEnum
from typing import Any, NamedTuple

from jaxred.systems.model import Model


class History(NamedTuple):
    """One entry per iteration, from 0. `solves` is the running count of Sylvester solves."""

    error: Any
    f: Any
    stationarity: Any
    solves: Any


class Run(NamedTuple):
    """What `solve` returns. After an early stop, the history repeats its last entry."""

    model: Model
    last: Model
    relative_h2_error: Any
    iterations: Any
    status: Any
    history: History


class Status(IntEnum):
    """Inside compiled code a status is its integer; `Status(int(run.status))` converts it."""

    RUNNING = 0
    CONVERGED = 1
    ITERATION_LIMIT = 2
    INTERRUPTED = 3
    DIVERGED = 4
    INFEASIBLE = 5
    TARGET_MISSED = 6

    @property
    def success(self) -> bool:
        """Whether the model is feasible and meets whatever was asked of it."""
        return self not in (Status.RUNNING, Status.INFEASIBLE, Status.TARGET_MISSED)

    @property
    def label(self) -> str:
        """The name used in JSON and in saved files."""
        return self.name.lower()

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "The method met its stopping test.",
    Status.ITERATION_LIMIT: "The iteration limit was reached; more iterations may lower the error.",
    Status.INTERRUPTED: "The run was interrupted. The model is the best found so far.",
    Status.DIVERGED: (
        "A step gave values that are not finite. The model is the best from before it; "
        "try shorter steps, or --step backtracking."
    ),
    Status.INFEASIBLE: (
        "The model is not stable, positive and in pattern, so do not use it as a network. "
        "The default method is always feasible."
    ),
    Status.TARGET_MISSED: "The model is feasible, but misses the error or the gain asked for.",
}
