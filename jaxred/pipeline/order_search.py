"""Finding a small order that meets a target error."""

import dataclasses
from collections.abc import Callable

from jaxred.methods.status import Status
from jaxred.pipeline.fitting import Fit
from jaxred.pipeline.result import Result


def search_order(fit: Callable[[int], Fit], target: float, least: int, most: int) -> Result:
    """Grow the order until it meets the target, then bisect. The order is small, not least."""
    failed, order = least - 1, least
    met: Result | None = None
    tried: list[Fit] = []
    while True:
        try:
            tried.append(fit(order))
        except KeyboardInterrupt:
            if not tried:
                raise
            break
        result, score = tried[-1]
        if result.status.success and score <= target:
            met = result
        else:
            failed = order
        if result.status == Status.INTERRUPTED or failed == most:
            break
        if met is None:
            order = min(most, order + max(1, order // 2))
        elif met.order - failed > max(1, met.order // 10):
            order = (met.order + failed) // 2
        else:
            break
    orders = ", ".join(f"{x.result.order} ({x.score:.2g})" for x in tried)
    note = f"Orders tried, with their errors: {orders}."
    if met is not None:
        return dataclasses.replace(met, notes=(*met.notes, note))
    best = min(tried, key=lambda x: (not x.result.status.success, x.score)).result
    reason = "before the search was interrupted" if failed < most else f"up to {most} (--max-order)"
    missed = f"No order met the target error {target:g} {reason}. {note}"
    status = Status.TARGET_MISSED if best.status.success else best.status
    return dataclasses.replace(best, status=status, notes=(*best.notes, missed))
