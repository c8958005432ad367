"""One fit from one start, on a grid and a surrogate that are fine enough for it."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxred.methods.driver import Driver, Progress
from jaxred.methods.loop import Run
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Status
from jaxred.pipeline.assembly import Assembler
from jaxred.pipeline.checking import SURROGATE_SHARE, Fit, checked_fit
from jaxred.pipeline.delivery import shifted_back
from jaxred.pipeline.options import Options
from jaxred.start.aggregation import Start
from jaxred.start.ordering import canonical_states, reordered
from jaxred.structures.family import EXACT, Family
from jaxred.surrogate.compression import FINEST_TOLERANCE
from jaxred.systems.model import Model, permuted

_GRID_MISMATCH = 0.005
_ROUNDS = 4
# A second start has fewer edges. It is kept if its error is negligible, or within this factor.
_NEGLIGIBLE = 1e-4
_WORTH_AN_EQUALITY = 2.0


def uses_jax(method: Method, options: Options, family: Family | None = None) -> bool:
    """Whether some part needs it. If none does, the fit runs at once on NumPy's arrays."""
    loss = options.loss
    summed = bool(options.track_states) and loss.name != "h2"
    eager = (
        method.eager and loss.eager and (family is None or family.eager) and not loss.sees_states
    )
    return options.exact or summed or not eager


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A method at work from one start. It can be paused, as in a race, and taken up again."""

    assembler: Assembler
    family: Family
    start: Start
    initial: Model
    method: Method
    frequencies: int = 0

    @cached_property
    def problem(self) -> Problem:
        compiled = uses_jax(self.method, self.assembler.options, self.family)
        return self.assembler.problem(
            self.family, self.start, self.initial, compiled=compiled, frequencies=self.frequencies
        )

    @cached_property
    def driver(self) -> Driver:
        self.method.check(self.problem)
        return Driver(self.problem, self.method)


class _Outcome(NamedTuple):
    attempt: Attempt
    problem: Problem
    run: Run
    model: Model  # shifted back
    settled: bool  # it holds the equality, or was interrupted

    @property
    def error(self) -> float:
        return self.attempt.assembler.reference.error_of(self.model)


@dataclasses.dataclass(frozen=True)
class Fitter:
    assembler: Assembler
    method: Method
    limit: int
    progress: Progress | None

    def __call__(self, start: Start, initial: Model) -> Fit:
        return self.finish(self.begin(start, initial))

    def begin(self, start: Start, initial: Model) -> Attempt:
        """An attempt that has taken no iteration yet."""
        if self.assembler.numbering.canonical:
            order = canonical_states(start.model, self.assembler.full.shift)
            start, initial = reordered(start, order), permuted(initial, order)
        return Attempt(self.assembler, self.assembler.family, start, initial, self.method)

    def finish(self, attempt: Attempt) -> Fit:
        family, full = self.assembler.family, self.assembler.full
        # First, so that its refusals come at once and its memory is free for the steady state.
        _ = self.assembler.reference.surrogate
        with ThreadPoolExecutor(1) as pool:
            # The steady state is not needed until the end, and the fit leaves a core idle.
            # A custom solver is never called from two threads.
            wanted = self.method.polished and family.reads_steady_state
            if wanted and attempt.start.readout is not None and not callable(full.solver):
                pool.submit(lambda: full.steady_state)
            attempt, problem, run, *_ = self._holding_equality(attempt)
        return checked_fit(
            self.assembler, self.method, problem, run, attempt.start, attempt.initial
        )

    def _holding_equality(self, attempt: Attempt) -> _Outcome:
        """A fit that holds the structure's equality, or failing that, one that ignores it."""
        family, first = attempt.family, self._outcome(attempt)
        if first.settled:
            return first
        second = None
        if self.assembler.options.start is None and (start := family.second_start(attempt.start)):
            second = self._outcome(dataclasses.replace(attempt, start=start, initial=start.model))
            if second.settled and second.error <= _NEGLIGIBLE:
                return second
        # The equality has then only cost accuracy, and the fit is better without it.
        relaxed = dataclasses.replace(family, enforced=False)
        plain = self._outcome(dataclasses.replace(attempt, family=relaxed))
        if second and second.settled and second.error <= _WORTH_AN_EQUALITY * plain.error:
            return second
        return plain

    def _outcome(self, attempt: Attempt) -> _Outcome:
        problem, run = self._run(attempt)
        model = shifted_back(attempt.family, attempt.start, run.model)
        missed = attempt.family.mismatch(model) > EXACT and run.status != Status.INTERRUPTED
        return _Outcome(attempt, problem, run, model, not missed)

    def _run(self, attempt: Attempt) -> tuple[Problem, Run]:
        """Fit, and carry on with a finer grid or surrogate for as long as either hides error."""
        reference, runs, done = self.assembler.reference, [], 0
        for _ in range(_ROUNDS):
            problem, run = attempt.problem, attempt.driver.advance(self.limit - done, self.progress)
            runs.append(run)
            done += int(run.iterations)
            error = reference.surrogate.relative_error(run.model)
            if run.status in (Status.INTERRUPTED, Status.INFEASIBLE) or error == np.inf:
                break
            wanted = SURROGATE_SHARE * error
            refined = reference.surrogate.error > wanted and reference.refine(
                max(wanted / 2, FINEST_TOLERANCE)
            )
            on_grid = self.method.polished and problem.loss is problem.objective
            if not on_grid or done == self.limit:
                break
            # A finer surrogate alone moves the error by little; only then is a refit worth it.
            moved = reference.surrogate.relative_error(run.model) if refined else error
            seen = float(run.relative_h2_error)
            if abs(moved - seen) <= _GRID_MISMATCH * moved + 1e-10:
                break
            frequencies = attempt.frequencies
            if abs(error - seen) > _GRID_MISMATCH * error:
                frequencies = len(problem.objective.on_grid.points) + 1
            begin = self.assembler.full.from_problem(self._best(runs))
            attempt = dataclasses.replace(attempt, initial=begin, frequencies=frequencies)
        if len(runs) == 1:
            return problem, run
        best = self._best(runs)
        return problem, run._replace(model=best, last=best, iterations=done, history=_joined(runs))

    def _best(self, runs: list[Run]) -> Model:
        return min(
            (x.model for x in runs[::-1]), key=self.assembler.reference.surrogate.relative_error
        )


def _joined(runs: list[Run]) -> History:
    def column(name: str) -> np.ndarray:
        return np.concatenate([getattr(x.history, name)[bool(k) :] for k, x in enumerate(runs)])

    def raised(name: str) -> np.ndarray:
        """Earlier entries were measured on a grid or surrogate since found too coarse."""
        return np.maximum.accumulate(column(name)[::-1])[::-1]

    work = np.concatenate([runs[0].history.solves[:1], *(np.diff(x.history.solves) for x in runs)])
    return History(raised("error"), raised("f"), column("stationarity"), np.cumsum(work))
