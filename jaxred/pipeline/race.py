"""Choosing among starts by a short fit from each.

Two partitions that look alike can allow errors a hundredfold apart, since one missing arc or one
shared state is enough to limit the rank of the response. A few iterations expose that.
"""

import dataclasses
from collections.abc import Iterable

from jaxred.methods.status import Status
from jaxred.pipeline.fitting import Fit, Fitter
from jaxred.start.aggregation import Start

_TRIAL_ITERATIONS = 100
# A rival must win clearly, so that rounding never decides.
_MARGIN = 0.9


def fit_best_start(fit: Fitter, first: Start, rivals: Iterable[Start]) -> Fit:
    """The full fit from the start that does best. `rivals` is read only if there is a race."""
    if not fit.method.polished or fit.limit < 3 * _TRIAL_ITERATIONS:
        return fit(first, first.model)
    starts = [first, *rivals]
    if len(starts) == 1:
        return fit(first, first.model)
    trial = dataclasses.replace(fit, limit=_TRIAL_ITERATIONS)
    winner, best = first, None
    for start in starts:
        found = trial(start, start.model)
        if best is None or _beats(found, best):
            winner, best = start, found
        if found.result.status == Status.INTERRUPTED:
            status = Status.INTERRUPTED if best.result.status.success else best.result.status
            return best._replace(result=dataclasses.replace(best.result, status=status))
        if best.result.status == Status.CONVERGED:
            return best
    return fit(winner, winner.model)


def _beats(found: Fit, best: Fit) -> bool:
    if found.result.status.success != best.result.status.success:
        return found.result.status.success
    return found.score < best.score - (1 - _MARGIN) * abs(best.score)
