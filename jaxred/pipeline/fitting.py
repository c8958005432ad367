"""Running a method on trials: a short race between the rivals, and then the winner to its end.

A `Descent` runs one trial in stretches, and between them checks its error and refines it. The
`Fitter` decides which descent goes on and when it ends, by the rules in `stopping.py`.
"""

from collections.abc import Callable, Iterable

import numpy as np

from jaxred.methods.driver import Driver
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Run, Status
from jaxred.pipeline import stopping
from jaxred.pipeline.stopping import Check, has_fallen_behind, next_check
from jaxred.pipeline.trial import Trial
from jaxred.systems.model import Model

Progress = Callable[[int, int, float], None]
"""Called now and then with the iterations so far, the most that the present fit may bring them to,
and the error that is being lowered."""

Futile = Callable[[Trial, Model], bool]
"""Says of a trial and its best model so far that the fit will not be used, however it ends."""

# Of a small budget a rival gets one part in so many, or the race would cost more than the fit.
_RACE_PARTS = 8
# With a smaller budget than this there is no race.
_LEAST_FOR_A_RACE = 300
# By this many iterations, a fit shows which of its errors it neglects.
_FIRST_LOOK = 200
# A rival must beat the leader by this share of its error, so that rounding never decides.
_MARGIN = 0.1
# A run that has stopped by itself is refined and begun again at most this many times.
_MOST_REVIVALS = 8


class Descent:
    """The run of one trial, which is checked now and then and goes on with its refinements.

    Attributes:
        trial: the latest refinement.
        done: the iterations so far, over all refinements.
        ended: whether the method has stopped, and no refinement can take it further.
        checks: the least error so far, after each stretch of iterations.
    """

    def __init__(self, trial: Trial, fitter: "Fitter") -> None:
        fitter.method.check(trial.problem)
        self.trial, self.fitter = trial, fitter
        self.done, self.ended = 0, False
        self.checks: list[Check] = []
        self._driver = Driver(trial.problem, fitter.method)
        self._earlier: list[Run] = []  # of the trials before each refinement
        self._revivals = 0
        self._latest: Run | None = None
        self._best: Model | None = None
        # A refinement is put off until the descent goes on, since most rivals never do.
        self._refinement_is_due = False

    @property
    def error(self) -> float:
        """The least error so far, by the trial's `measure`."""
        return self.checks[-1].error

    @property
    def pace(self) -> stopping.Pace:
        return stopping.pace_for(self.error, self.trial.lowers_worst_case)

    def advance(self, until: int) -> None:
        """Go on until so many iterations in all, unless the run ends sooner."""
        while not self.ended and (self._latest is None or self.done < until):
            if self._refinement_is_due:
                self._refine()
            if not self.ended:
                self._descend(min(until, next_check(self.done)))

    def _descend(self, until: int) -> None:
        """Run the present trial up to so many iterations in all, and record a check."""
        before = sum(run.iterations for run in self._earlier)

        def show(count: int, best: Model) -> None:
            new_iterations = before + count - self.done
            self.done = before + count
            self.fitter.count(new_iterations, self, lambda: self.trial.measure(best))

        self._latest = run = self._driver.advance(until - before, show)
        self.done = before + run.iterations
        error = self.trial.measure(run.model)
        # Only a refinement can make the latest model worse than an earlier one.
        if self._best is None or not self._earlier or error <= self.error:
            self._best = run.model
        else:
            error = self.error
        self.checks.append(Check(self.done, error))
        self.ended = run.status in (Status.INTERRUPTED, Status.INFEASIBLE)
        self._refinement_is_due = True

    def _refine(self) -> None:
        """Change to a refined trial. If there is none and the method has stopped, end."""
        assert self._latest is not None and self._best is not None
        self._refinement_is_due = False
        run = self._latest
        stopped = run.status != Status.ITERATION_LIMIT
        self._revivals += stopped
        finer = self.trial.refined(run.model) if self._revivals <= _MOST_REVIVALS else None
        if finer is None:
            self.ended = stopped
            return
        self.trial, self._driver = finer, Driver(finer.problem, self.fitter.method)
        self._earlier.append(run)
        # New cases can show errors that the earlier checks did not see.
        error = finer.measure(self._best)
        earlier = [Check(done, max(error, seen)) for done, seen in self.checks[:-1]]
        self.checks = [*earlier, Check(self.done, error)]

    @property
    def run(self) -> Run:
        """The whole descent as one run, with the best model of any refinement."""
        assert self._latest is not None and self._best is not None
        if not self._earlier:
            return self._latest
        history = _joined([*self._earlier, self._latest])
        return self._latest._replace(model=self._best, iterations=self.done, history=history)


class Fitter:
    """Runs every fit of one reduction, and counts their iterations.

    Args:
        iterations: the most for one fit. With None it is the method's default, and a fit by a
            managed method ends sooner, when its progress no longer shows.
        progress: is told of the iterations, if it is given.
    """

    def __init__(self, method: Method, iterations: int | None, progress: Progress | None) -> None:
        self.method, self.progress = method, progress
        self.watches = iterations is None and method.managed
        self.limit = method.default_iterations if iterations is None else iterations
        self._total, self._least = 0, np.inf

    def count(self, iterations: int, descent: Descent, error: Callable[[], float]) -> None:
        """Add iterations to the total, and show the least error of the present fit.

        `error` is a function so that it is worked out only if progress is shown.
        """
        self._total += iterations
        if self.progress:
            self._least = min(self._least, error())
            self.progress(self._total, self._total + self.limit - descent.done, self._least)

    def __call__(
        self, trials: Iterable[Trial], is_futile: Futile | None = None
    ) -> tuple[Trial, Run]:
        """Race the trials and fit the winner. Return its last refinement and its run.

        Args:
            trials: the most promising first.
            is_futile: asked once, early on. If it says yes, the fit ends there.
        """
        self._least = np.inf
        descent, interrupted = self._winner(trials)
        while not (descent.ended or interrupted) and descent.done < self.limit:
            if self.watches and stopping.no_longer_shows(descent.checks, descent.pace):
                return self._finished(descent)
            if self.watches and is_futile and descent.done >= _FIRST_LOOK:
                if is_futile(descent.trial, descent.run.model):
                    return self._finished(descent)
                is_futile = None
            self._least = descent.error
            descent.advance(min(next_check(descent.done), self.limit))
        run = descent.run
        return descent.trial, run._replace(status=Status.INTERRUPTED) if interrupted else run

    def _finished(self, descent: Descent) -> tuple[Trial, Run]:
        """End a fit that has stopped gaining.

        A long descent lets errors grow wherever their weight is small. So a few short ones come
        last, in which the weights can keep up.
        """
        for length in descent.pace.last_rounds:
            descent.advance(min(descent.done + length, self.limit))
        run = descent.run
        if run.status == Status.ITERATION_LIMIT:
            run = run._replace(status=Status.CONVERGED)
        return descent.trial, run

    def _winner(self, trials: Iterable[Trial]) -> tuple[Descent, bool]:
        """The descent that leads after the race, and whether the race was interrupted.

        The first trial runs for the length of the race. Each further one runs as far, unless it
        falls behind. Trials are made one at a time, and no more once the leader has converged.
        """
        trials = iter(trials)
        winner = Descent(next(trials), self)
        if not self.method.managed or self.limit < _LEAST_FOR_A_RACE:
            winner.advance(min(next_check(0), self.limit))
            return winner, False
        winner.advance(next_check(0))
        length = min(winner.pace.race_iterations, self.limit // _RACE_PARTS)
        winner.advance(length)
        while winner.run.status not in (Status.CONVERGED, Status.INTERRUPTED):
            if (trial := next(trials, None)) is None:
                break
            rival = Descent(trial, self)
            rival.advance(min(next_check(0), length))
            while not rival.ended and rival.done < length:
                trails = has_fallen_behind(rival.checks, winner.checks, winner.pace)
                if trails and _is_feasible(winner):
                    break
                rival.advance(min(next_check(rival.done), length))
            if _beats(rival, winner):
                winner = rival
            if rival.run.status == Status.INTERRUPTED:
                return winner, True
        return winner, winner.run.status == Status.INTERRUPTED


def _is_feasible(descent: Descent) -> bool:
    return bool(descent.run.status != Status.INFEASIBLE)


def _beats(rival: Descent, leader: Descent) -> bool:
    is_better = rival.error + _MARGIN * abs(rival.error) < leader.error
    return _is_feasible(rival) and (is_better or not _is_feasible(leader))


def _joined(runs: list[Run]) -> History:
    """One history for the runs of a trial and its refinements."""
    first, histories = runs[0].history, [run.history for run in runs]

    def column(index: int) -> np.ndarray:
        # Each run's entry 0 is the model at which it began, which the run before it has listed.
        return np.concatenate([first[index][:1], *(x[index][1:] for x in histories)])

    error, f, stationarity = map(column, range(3))
    # A coarser problem can put the loss too low, so that the history would rise at a refinement.
    # Such an entry is replaced by the first later one that no entry after it exceeds.
    highest_from_here = np.maximum.accumulate(f[::-1])[::-1]
    kept = np.flatnonzero(f >= highest_from_here)
    later = kept[np.searchsorted(kept, np.arange(len(f)))]
    work = np.concatenate([first.solves[:1], *(np.diff(x.solves) for x in histories)])
    return History(error[later], f[later], stationarity, np.cumsum(work))
