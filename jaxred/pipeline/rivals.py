"""Choosing among starts by a short fit from each.

Two partitions that look alike can allow errors a hundredfold apart, since one missing arc or one
shared state is enough to limit the rank of the response. A few iterations expose that.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from jaxred.methods.status import Status
from jaxred.pipeline.checking import Fit, score_of
from jaxred.pipeline.delivery import shifted_back
from jaxred.pipeline.fitting import Fitter
from jaxred.start.aggregation import Start

_TRIAL_ITERATIONS = 100
# A rival must win clearly, so that rounding never decides.
_MARGIN = 0.1


def fit_best_start(fit: Fitter, first: Start, rivals: Iterable[Start]) -> Fit:
    """The full fit from the start that does best. `rivals` is read only if there is a race."""
    if not fit.method.polished or fit.limit < 3 * _TRIAL_ITERATIONS:
        return fit(first, first.model)
    winner, best = None, np.inf
    for start in chain([first], rivals):
        attempt = fit.begin(start, start.model)
        run = attempt.driver.advance(_TRIAL_ITERATIONS, fit.progress)
        model = shifted_back(attempt.family, attempt.start, run.model)
        score = score_of(fit.assembler, attempt.problem, model)
        score = np.inf if run.status == Status.INFEASIBLE else score
        if winner is None or score + _MARGIN * abs(score) < best:
            winner, best = attempt, score
        if run.status == Status.INTERRUPTED or (
            winner is attempt and run.status == Status.CONVERGED
        ):
            break
    assert winner is not None
    return fit.finish(winner)
