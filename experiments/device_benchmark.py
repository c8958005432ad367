"""Throughput on JAX's default device, CPU or GPU: solves, and whole runs under vmap."""

from functools import partial
from typing import Any

import jax
from common import arguments, least_seconds, load, publish, stable_matrices

import jaxred

args = arguments(
    __doc__,
    batches={"type": int, "nargs": "+", "default": [1, 16, 128]},
    iterations={"type": int, "default": 20},
)
METHODS = {
    "Palm": jaxred.Palm("certified", "signs"),
    "LevenbergMarquardt": jaxred.LevenbergMarquardt(tolerance=0.0),
}
batches, solver_orders, model_orders = args.batches, [16, 64, 256], [8, 32]
if args.quick:
    batches, solver_orders, model_orders, args.iterations = [2], [4], [4], 2
    del METHODS["Palm"]


@partial(jax.jit, static_argnames="iterations")
def errors(problem: jaxred.Problem, method: Any, keys: jax.Array, iterations: int) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        start = problem.random_start(key)
        return jaxred.solve(problem, method, start=start, iterations=iterations).relative_h2_error

    return jax.vmap(one)(keys)


rows = []
solve = partial(jaxred.solve_lyapunov, method="doubling")
for bits in (32,) if args.quick else (64, 32):
    jax.config.update("jax_enable_x64", bits == 64)
    for order in solver_orders:
        matrices = (jax.device_put([stable_matrices(k, x, order) for k in (0, 1)]) for x in batches)
        rates = [len(A) / least_seconds(solve, A, Q, repeats=3) for A, Q in matrices]
        rows.append(["Lyapunov solves", bits, order, *rates])
    for order in model_orders:
        problem = jax.device_put(jaxred.prepare(load("heat:20"), order=order))
        for name, method in METHODS.items():
            keys = (jax.random.split(jax.random.key(0), x) for x in batches)
            run = partial(errors, problem, method, iterations=args.iterations)
            rates = [len(x) / least_seconds(run, x, repeats=1) for x in keys]
            rows.append([f"starts of {name}, {args.iterations} iterations", bits, order, *rates])
header = [
    f"Per second on {jax.devices()[0].device_kind}",
    "Bits",
    "Order",
    *(f"Batch {x}" for x in batches),
]
publish(args.out, "device_benchmark", header, rows)
