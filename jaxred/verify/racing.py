"""Methods against each other, over problems and starts, with every iteration timed."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_choice, check_count, check_number
from jaxred.methods.compiled import begin, iterate_once
from jaxred.methods.problem import Problem
from jaxred.methods.solving import as_method
from jaxred.methods.status import Status
from jaxred.systems.model import Model

_COSTS = ("iterations", "solves", "seconds")
_random_start = jax.jit(Problem.random_start)


@dataclass(frozen=True)
class Race:
    """Each array is indexed by problem, method, start and iteration, from iteration 0.

    After a run has stopped, its entries repeat.

    Attributes:
        f, error: the loss and the H2 error of the best feasible iterate so far.
        solves: the Sylvester solves so far.
        seconds: the wall time so far, read after every iteration, without compilation.
        compile_seconds: that, by problem and method.
    """

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    f: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    compile_seconds: np.ndarray

    def _cost(self, by: str) -> np.ndarray:
        check_choice("by", by, _COSTS)
        return np.asarray(getattr(self, by), float)

    def band(self, problem: str, method: str, by: str = "seconds") -> tuple[np.ndarray, np.ndarray]:
        """Costs, and at each the three quartiles of the error over the starts."""
        check_choice("problem", problem, self.problems)
        check_choice("method", method, self.methods)
        at = self.problems.index(problem), self.methods.index(method)
        costs, errors = self._cost(by)[at], self.error[at]
        grid = np.unique(costs[costs >= costs[:, 0].max()])
        reached = [
            e[np.searchsorted(c, grid, "right") - 1] for c, e in zip(costs, errors, strict=True)
        ]
        return grid, np.quantile(reached, [0.25, 0.5, 0.75], axis=0)

    def profile(
        self, by: str = "seconds", tolerance: float = 0.01
    ) -> tuple[np.ndarray, np.ndarray]:
        """Dolan and More's profile: ratios, and for each method the share of runs within each.

        A run is solved once it has made all but `tolerance` of the largest fall in f that any
        method made from its start. Its ratio is its cost by then, over the least such cost.
        """
        check_number("tolerance", tolerance, 0, 1)
        first, least = self.f[..., :1].max(1, keepdims=True), self.f.min((1, 3), keepdims=True)
        solved = least + tolerance * (first - least) >= self.f
        costs = np.where(solved, self._cost(by), np.inf).min(3)
        fastest = costs.min(1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(costs == fastest, 1.0, costs / fastest)
        grid = np.unique(ratios[ratios < np.inf])
        return grid, (ratios[..., None] <= grid).mean((0, 2))


def _named(things: Any, name: Any, what: str) -> dict[str, Any]:
    if not isinstance(things, Mapping):
        listed = list(things) if isinstance(things, list | tuple) else [things]
        names = [name(i, x) for i, x in enumerate(listed)]
        things = {f"{x} {i}" if names.count(x) > 1 else x: listed[i] for i, x in enumerate(names)}
    if not things:
        raise InputError(f"a race needs at least one of its {what}")
    return {str(key): thing for key, thing in things.items()}


def _timed(problem: Problem, method: Any, start: Model, iterations: int) -> np.ndarray:
    rows, seconds, carry = [], 0.0, None
    while carry is None or (len(rows) <= iterations and int(carry.status) == Status.RUNNING):
        began = time.perf_counter()
        carry = (
            begin(problem, method, start) if carry is None else iterate_once(problem, method, carry)
        )
        carry.status.block_until_ready()
        seconds += time.perf_counter() - began
        best = carry.best
        rows.append((*map(float, (best.f, best.error, carry.done, carry.iterate.solves)), seconds))
    return np.pad(rows, ((0, iterations + 1 - len(rows)), (0, 0)), "edge")


def race(
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    methods: Any,
    starts: int | Sequence[Model] = 1,
    *,
    iterations: int = 100,
    seed: int = 0,
) -> Race:
    """Run every method on every problem from the same starts.

    Args:
        problems, methods: one, a list, or a dict by name.
        starts: models, or how many: each problem's own, and then random feasible ones.
        iterations: the most that a run takes.
        seed: of the random starts.
    """
    check_count("iterations", iterations, 0, limits.ITERATIONS)
    if not isinstance(starts, list | tuple):
        check_count("starts", starts, 1, limits.ITERATIONS)
    elif not starts or isinstance(starts, Model):
        raise InputError("starts must be a number, or a list of models")
    tracks = _named(problems, lambda i, _: f"problem {i}", "problems")
    runners = _named(methods, lambda _, x: as_method(x).name, "methods")
    runners = {name: jax.device_put(as_method(x)) for name, x in runners.items()}
    found, compiling = [], []
    for problem in tracks.values():
        if not isinstance(problem, Problem):
            raise InputError(f"a race takes Problems from prepare, not {type(problem).__name__}")
        points = _starts(problem, starts, seed)
        for method in runners.values():
            method.check(problem)
            compiling.append(_timed(problem, method, points[0], 1)[-1, -1])
            found.append([_timed(problem, method, start, iterations) for start in points])
    shape = len(tracks), len(runners)
    f, error, done, solves, seconds = np.moveaxis(
        np.reshape(found, (*shape, *np.shape(found)[1:])), -1, 0
    )
    counts = done.astype(int), solves.astype(int)
    return Race(
        tuple(tracks), tuple(runners), f, error, *counts, seconds, np.reshape(compiling, shape)
    )


def _starts(problem: Problem, starts: Any, seed: int) -> list[Model]:
    objective: Any = problem.objective
    if not isinstance(starts, list | tuple):
        keys = jax.random.split(jax.random.key(seed), starts)[1:]
        starts = [problem.start, *(_random_start(problem, key) for key in keys)]
    points = [objective.checked(start) for start in starts]
    if any(x.A.shape != problem.start.A.shape for x in points):
        raise InputError(f"every start must have the problem's {len(problem.start.A)} states")
    return points
