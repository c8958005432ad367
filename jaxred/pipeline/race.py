"""Choosing among starts by a short fit from each.

Two partitions that look alike can allow errors a hundredfold apart, since one missing arc or one
shared state is enough to limit the rank of the response. A few iterations expose that.
"""

import dataclasses
from collections.abc import Iterable

from jaxred.optimize.gauss_newton import GaussNewton
from jaxred.optimize.status import Status
from jaxred.pipeline.assembly import Sizes, assemble
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start

_TRIAL_ITERATIONS = 100
# A rival must win clearly, so that rounding never decides.
_MARGIN = 0.9


def fit_best_start(fit: Fitter, first: Start, rivals: Iterable[Start]) -> Result:
    """The full fit from the start that does best. `rivals` is read only if there is a race."""
    if not isinstance(fit.method, GaussNewton) or fit.limit < 3 * _TRIAL_ITERATIONS:
        return fit(first, first.model)
    starts = [first, *rivals]
    if len(starts) == 1:
        return fit(first, first.model)
    # Padded alike, so that the race and the fit share one compilation.
    dynamics, surrogate = fit.workspace.dynamics, fit.workspace.surrogate
    sizes = [Sizes.of(assemble(dynamics, surrogate, start, fit.demands)) for start in starts]
    fit = dataclasses.replace(fit, sizes=Sizes(*map(max, zip(*sizes, strict=True))))
    trial = dataclasses.replace(fit, limit=_TRIAL_ITERATIONS)
    winner, best = first, None
    for start in starts:
        result = trial(start, start.model)
        if best is None or _beats(result, best):
            winner, best = start, result
        if result.status == Status.INTERRUPTED:
            status = result.status if best.status.success else best.status
            return dataclasses.replace(best, status=status)
        if best.status == Status.CONVERGED:
            return best
    return fit(winner, winner.model)


def _beats(result: Result, best: Result) -> bool:
    if result.status.success != best.status.success:
        return result.status.success
    return result.relative_h2_error < _MARGIN * best.relative_h2_error
