"""Finding a small order that meets a target error."""

import dataclasses

from jaxred.methods.status import Status
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Fit, Fitting, Task

# The error does not fall steadily with the order, so the search looks below a miss: at this many
# orders, unless two of them are off by more than this factor.
_LOOK_BELOW = 4
_FAR = 3.0


def _next_order(
    tried: dict[int, Fit], met: int | None, target: float, least: int, most: int
) -> int | None:
    if met is None:
        last = max(tried)
        return min(most, last + max(1, last // 2)) if last < most else None
    # The first order was a guess, and if none below it has been tried, it may be far too high.
    failed = max((order for order in tried if order < met), default=max(least, met // 2) - 1)
    grain = max(1, met // 20)
    if met - failed > grain:
        return (met + failed) // 2
    far = 0
    for order in range(met - grain, max(least - 1, met - grain * _LOOK_BELOW - 1), -grain):
        if order not in tried:
            return order
        far += tried[order].error > _FAR * target
        if far == 2:
            break
    return None


def search(task: Task, fit: Fitting, options: Options) -> Result:
    """The fit at the order asked for, or at a small one that meets the target.

    The order grows until it does, and is then bisected. So it is small, but may not be the least.
    """
    if (target := options.target_error) is None:
        return fit(task.trials(options.order)).result
    met: Result | None = None
    tried: dict[int, Fit] = {}
    possible, likely, most = task.orders(target)
    most = min(most, options.max_order)
    least = min(possible, most)
    order: int | None = min(max(likely, least), most)
    while order is not None:
        try:
            tried[order] = result, error = fit(task.trials(order))
        except KeyboardInterrupt:
            if not tried:
                raise
            break
        if result.status.success and error <= target:
            met = result
        if result.status == Status.INTERRUPTED:
            break
        order = _next_order(tried, None if met is None else met.order, target, least, most)
    orders = ", ".join(f"{x.result.order} ({x.error:.2g})" for x in tried.values())
    note = f"Orders tried, with their errors: {orders}."
    note += f" No model of an order below {possible} can meet the target." * (possible > 1)
    if met is not None:
        return dataclasses.replace(met, notes=(*met.notes, note))
    best = min(tried.values(), key=lambda x: (not x.result.status.success, x.error)).result
    reason = "before the search was interrupted" if order else f"up to {most} (--max-order)"
    missed = f"No order met the target error {target:g} {reason}. {note}"
    status = Status.TARGET_MISSED if best.status.success else best.status
    return dataclasses.replace(best, status=status, notes=(*best.notes, missed))
