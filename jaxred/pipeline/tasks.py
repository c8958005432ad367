"""What the search for a model asks of the thing that is reduced. It knows nothing else of it."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

from jaxred.methods.problem import Problem
from jaxred.methods.status import Run
from jaxred.pipeline.result import Result
from jaxred.systems.model import Model


class Fit(NamedTuple):
    result: Result
    error: float  # what a target is compared with


class Trial(Protocol):
    """One start, with the problem that is solved from it."""

    @property
    def problem(self) -> Problem: ...

    def measure(self, model: Model) -> float:
        """By the loss, of an iterate as it would be delivered."""

    def refined(self, model: Model) -> "Trial | None":
        """One that goes on from this iterate, if the iterate shows that the problem misleads."""

    def finished(self, fit: Callable[["Trial"], tuple["Trial", Run]]) -> Fit:
        """The checked result. `fit` runs a trial to its end, and gives its last refinement."""


Fitting = Callable[[Iterable[Trial]], Fit]
"""From rival trials to the fit of the best."""


class Orders(NamedTuple):
    least: int
    likely: int
    most: int


class Task(Protocol):
    def trials(self, order: int | None) -> Iterator[Trial]:
        """The first choice, and then its rivals. None is the order of the clusters given."""

    def orders(self, target: float) -> Orders:
        """Those at which a target error may be met. It refuses a loss that has no error."""
