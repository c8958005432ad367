"""What the rule for stopping saves and what it costs, on generated systems."""

import numpy as np
from common import arguments, publish

import jaxred

FAMILIES = ("plate", "layers", "flow", "cascade", "reducible", "discrete")


def fitted(name: str, order: int, loss: str, iterations: int | None) -> tuple[float, int]:
    """The error that the loss lowers, and the iterations of all the fits that led to it."""
    counts = [0]
    result = jaxred.reduce(
        jaxred.example(name),
        order=order,
        loss=loss,
        iterations=iterations,
        progress=lambda done, *_: counts.append(done),
    )
    error = max(result.errors.values()) if loss == "levelled" else result.errors[loss]
    return max(error, 1e-6), counts[-1]


args = arguments(__doc__, seeds={"type": int, "default": 2})
# The constants in pipeline/stopping.py were chosen on other seeds than these.
problems = [(f"{x}:12:{seed}", 6 + 4 * (seed % 3)) for seed in range(args.seeds) for x in FAMILIES]
problems, losses = (
    ([("plate:4:0", 3)], ["step"]) if args.quick else (problems, ["h2", "step", "levelled"])
)
rows = []
for loss in losses:
    watched, full = (
        np.array([fitted(name, order, loss, limit) for name, order in problems])
        for limit in (None, 50 if args.quick else 2000)
    )
    ratios = watched[:, 0] / full[:, 0]
    work = watched[:, 1].sum() / full[:, 1].sum()
    rows.append(
        [loss, len(problems), work, np.median(ratios), np.exp(np.log(ratios).mean()), ratios.max()]
    )
header = [
    "Loss",
    "Systems",
    "Share of the iterations",
    "Error ratio: median",
    "Geometric mean",
    "Worst",
]
publish(args.out, "stopping_study", header, rows)
