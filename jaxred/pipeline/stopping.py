"""When a fit is checked, and when more iterations would not show in its reported error."""

from collections.abc import Sequence

# A check costs about as much as a few iterations, and a refinement begins the descent afresh. So
# checks are this many iterations apart, or this share of those so far.
_FIRST_CHECKS, _CHECK_SHARE = 25, 0.25


def next_check(done: int) -> int:
    """The count of iterations at which a fit is next checked."""
    check = _FIRST_CHECKS
    while check <= done:
        check += max(_FIRST_CHECKS, int(_CHECK_SHARE * check))
    return check


def no_longer_shows(errors: Sequence[tuple[int, float]]) -> bool:
    """From the least error at each check so far, with its count of iterations."""
    return errors[-1][0] >= 2000
