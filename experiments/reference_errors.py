"""Find the reference errors of the suites again: the least that many searches reach.

Each problem is searched by `GaussNewton` from its own start with several seeds, and by
`LevenbergMarquardt` from many random starts. The best model is scored by dense solves on the full
system. The last lines printed are the table in `jaxred/verify/suites.py`.
"""

import jax
import numpy as np
from common import arguments, publish
from independent import dense_error

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(
    __doc__,
    suites={"nargs": "+", "default": ["small", "medium"]},
    only={"nargs": "+", "help": "the names of some problems"},
    seeds={"type": int, "default": 4},
    starts={"type": int, "default": 8},
)


def best_result(system: jaxred.System, problem: jaxred.Problem) -> jaxred.Result:
    """Every search runs on NumPy through `reduce`, so that nothing is compiled for each shape."""
    options = {"loss": "h2", "iterations": 300 if args.quick else 2500}
    results = [
        jaxred.reduce(system, method=jaxred.GaussNewton(seed, 2000, 1e-9), **options)
        for seed in range(args.seeds)
    ]
    descent = jaxred.LevenbergMarquardt(tolerance=1e-9)
    host, rng = jax.device_get(problem), np.random.default_rng(0)
    for _ in range(args.starts):
        coordinates = host.structure.encode(host.start)
        moved = host.structure.project(coordinates + 2 * rng.standard_normal(len(coordinates)))
        start = host.structure.decode(moved)
        results.append(
            jaxred.reduce(system, start=start, method=descent, loss="h2", iterations=300)
        )
    return min(results, key=lambda result: result.relative_h2_error)


if args.quick:
    args.suites, args.only, args.seeds, args.starts = ["small"], ["flow:4:0"], 1, 1
rows = []
for suite in args.suites:
    for name, problem in jaxred.suite(suite).items():
        if args.only and name not in args.only:
            continue
        system = jaxred.example(name)
        result = best_result(system, problem)
        shape = f"{system.nodes}, {result.order}, {system.B.shape[1]}, {len(system.C)}"
        figures = result.relative_h2_error, dense_error(system, result.model)
        print(name, *figures, flush=True)
        rows.append(
            [
                name,
                shape,
                float(problem.relative_error(problem.objective(problem.start))),
                float(problem.reference_error),
                *figures,
            ]
        )
header = ["Problem", "n, r, m, p", "Start", "Reference", "Error", "Confirmed"]
publish(args.out, "reference_errors", header, rows)
for name, *_, error, _ in rows:
    print(f'"{name}": {error:.6g},')
