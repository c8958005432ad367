"""Choosing among starts by a short fit from each.

Two partitions that look alike can allow errors a hundredfold apart, since one missing arc or one
shared state is enough to limit the rank of the response. A few iterations expose that.
"""

from collections.abc import Iterable

import numpy as np

from jaxred.methods.status import Status
from jaxred.pipeline.checking import Fit, score_of
from jaxred.pipeline.delivery import shifted_back
from jaxred.pipeline.fitting import Fitter
from jaxred.start.aggregation import Start

_TRIAL_ITERATIONS = 100
# A rival must win clearly, so that rounding never decides.
_MARGIN = 0.1


def fit_best_start(candidates: Iterable[tuple[Fitter, Start]]) -> Fit:
    """The full fit from the start that does best. Past the first, they are read only for a race."""
    winner, best = None, np.inf
    for fit, start in candidates:
        if not fit.method.polished or fit.limit < 3 * _TRIAL_ITERATIONS:
            return fit(start, start.model)
        attempt = fit.begin(start, start.model)
        run = attempt.driver.advance(_TRIAL_ITERATIONS, fit.progress)
        model = shifted_back(attempt.family, attempt.start, run.model)
        score = score_of(fit.assembler, attempt.problem, model)
        score = np.inf if run.status == Status.INFEASIBLE else score
        wins = winner is None or score + _MARGIN * abs(score) < best
        if wins:
            winner, best = (fit, attempt), score
        if run.status == Status.INTERRUPTED or (wins and run.status == Status.CONVERGED):
            break
    assert winner is not None
    return winner[0].finish(winner[1])
