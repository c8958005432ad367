"""When a fit is checked, and when more iterations would not show in its reported error.

The constants were chosen on generated systems; `experiments/stopping_study.py` measures them.
"""

from collections.abc import Sequence
from typing import NamedTuple

# A check costs about as much as a few iterations, and a refinement begins the descent afresh. So
# checks are this many iterations apart, or this share of those so far.
_FIRST_CHECKS, _CHECK_SHARE = 25, 0.25
# A model with this error is of little use, so a restart that may rescue it is worth the wait.
_POOR = 0.8


class Check(NamedTuple):
    """The least error that a fit has reached in so many iterations."""

    iterations: int
    error: float


class Pace(NamedTuple):
    """How long an error must be watched before its course is known.

    Attributes:
        least_iterations: no fit is ended sooner for lack of progress.
        visible_gain: a fit ends when the later half of its iterations has lowered the error by
            less than this share.
        race_iterations: those that a rival start gets. Two partitions that look alike can allow
            errors a hundredfold apart, since one missing arc can limit the rank of the response.
        allowed_lag: a rival leaves the race when its error is this many times the one that the
            leader had after as many iterations.
        last_rounds: the lengths of the descents that finish the fit, each with new weights.
    """

    least_iterations: int
    visible_gain: float
    race_iterations: int
    allowed_lag: float
    last_rounds: tuple[int, ...]


_PATIENT = Pace(
    least_iterations=1000, visible_gain=0.02, race_iterations=100, allowed_lag=1.25, last_rounds=()
)
_BRISK = Pace(
    least_iterations=100,
    visible_gain=0.15,
    race_iterations=50,
    allowed_lag=1.0,
    last_rounds=(5,) * 5,
)


def pace_for(error: float, worst_case: bool) -> Pace:
    """How to watch a fit that has reached this error.

    An error that the method minimises itself falls in jumps, long after a restart. The largest of
    many errors, which the method lowers only through their squares, levels early.
    """
    return _BRISK if worst_case and error < _POOR else _PATIENT


def next_check(done: int) -> int:
    """The count of iterations at which a fit is next checked."""
    check = _FIRST_CHECKS
    while check <= done:
        check += max(_FIRST_CHECKS, int(_CHECK_SHARE * check))
    return check


def _error_after(checks: Sequence[Check], iterations: float) -> float:
    """The error at the first check with at least so many iterations, or else at the last."""
    return next((x for x in checks if x.iterations >= iterations), checks[-1]).error


def _is_above(error: float, other: float, factor: float) -> bool:
    """Whether error > factor * other, in a form that also suits a loss below zero."""
    return error - other > (factor - 1) * abs(other)


def no_longer_shows(checks: Sequence[Check], pace: Pace) -> bool:
    """Whether a fit has had its least iterations, and their later half gained next to nothing."""
    done, error = checks[-1]
    halfway = _error_after(checks, done / 2)
    return done >= pace.least_iterations and not _is_above(halfway, error, 1 + pace.visible_gain)


def has_fallen_behind(checks: Sequence[Check], leader: Sequence[Check], pace: Pace) -> bool:
    """Whether a rival trails the leader so far that it is unlikely to catch up."""
    done, error = checks[-1]
    return _is_above(error, _error_after(leader, done), pace.allowed_lag)
