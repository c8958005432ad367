"""Running a method on trials: a short race between rivals, and the winner to its end."""

from collections.abc import Iterable

import numpy as np

from jaxred.methods.driver import Driver, Progress
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Run, Status
from jaxred.pipeline.tasks import Fit, Trial

# Two partitions that look alike can allow errors a hundredfold apart, since one missing arc or one
# shared state is enough to limit the rank of the response. So many iterations expose that.
_TRIAL_ITERATIONS = 100
# Of a small budget a rival gets one part in so many, or the race would cost more than the fit.
_TRIAL_PARTS = 8
# A rival must win clearly, so that rounding never decides.
_MARGIN = 0.1
# A trial is asked whether it still serves at these shares of the iterations, and at its end.
_CHECKS = (0.1, 0.2, 0.35, 0.5, 0.75, 1)
_MOST_REFINEMENTS = 8


class Fitter:
    def __init__(self, method: Method, limit: int, progress: Progress | None) -> None:
        self.method, self.limit, self.progress = method, limit, progress

    def __call__(self, trials: Iterable[Trial]) -> Fit:
        """The fit from the trial that does best. Past the first, they are read only for a race."""
        winner, driver = self._winner(trials)
        return winner.finished(lambda x: self._to_the_end(x, driver if x is winner else None))

    def _driver(self, trial: Trial) -> Driver:
        self.method.check(trial.problem)
        return Driver(trial.problem, self.method)

    def _winner(self, trials: Iterable[Trial]) -> tuple[Trial, Driver]:
        winner, best = None, np.inf
        for trial in trials:
            driver = self._driver(trial)
            if not self.method.polished or self.limit < 3 * _TRIAL_ITERATIONS:
                return trial, driver
            run = driver.advance(min(_TRIAL_ITERATIONS, self.limit // _TRIAL_PARTS), self.progress)
            score = np.inf if run.status == Status.INFEASIBLE else trial.measure(run.model)
            wins = winner is None or score + _MARGIN * abs(score) < best
            if wins:
                winner, best = (trial, driver), score
            if run.status == Status.INTERRUPTED or (wins and run.status == Status.CONVERGED):
                break
        assert winner is not None
        return winner

    def _to_the_end(self, trial: Trial, driver: Driver | None) -> tuple[Trial, Run]:
        """Fit, and carry on with a refinement for as long as the trial has one."""
        driver, done = driver or self._driver(trial), 0
        runs: list[Run] = []
        stops = [round(x * self.limit) for x in _CHECKS if self.method.polished or x == 1]

        def show(count: int, _: int, error: float) -> None:
            if self.progress:
                self.progress(done + count, self.limit, error)

        while True:
            run = driver.advance(stops[0] - done, show)
            reached, paused = done + run.iterations, run.status == Status.ITERATION_LIMIT
            stops = [x for x in stops if x > reached]
            sound = run.status not in (Status.INTERRUPTED, Status.INFEASIBLE)
            finer = trial.refined(run.model) if sound else None
            if finer and stops and self.method.polished and len(runs) < _MOST_REFINEMENTS:
                trial, driver, done = finer, self._driver(finer), reached
                runs.append(run)
            elif not (paused and stops):
                break
        if not runs:
            return trial, run
        runs.append(run)
        best = min((x.model for x in runs[::-1]), key=trial.measure)
        return trial, run._replace(model=best, last=best, iterations=reached, history=_joined(runs))


def _joined(runs: list[Run]) -> History:
    def column(name: str) -> np.ndarray:
        return np.concatenate([getattr(x.history, name)[bool(k) :] for k, x in enumerate(runs)])

    # An entry that flattered its model takes the values of the first later one that is no lower.
    f = column("f")
    kept = np.flatnonzero(f >= np.maximum.accumulate(f[::-1])[::-1])
    later = kept[np.searchsorted(kept, np.arange(len(f)))]
    work = np.concatenate([runs[0].history.solves[:1], *(np.diff(x.history.solves) for x in runs)])
    return History(column("error")[later], f[later], column("stationarity"), np.cumsum(work))
