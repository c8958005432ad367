"""The health and the speed of jaxred on JAX's default device, whether that is a CPU or a GPU.

It checks the derivatives, fits the whole small suite in both precisions, and times batches of
solves and of whole runs. It exits with 1 if a check fails.
"""

import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from common import arguments, least_seconds, load, publish, stable_matrices
from independent import dense_error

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
    batches, solver_orders, model_orders, args.iterations = [2], [4], [], 2
# The most by which the error that a fit reports may differ from the true one, by the bits.
ALLOWED = {64: 1e-6, 32: 1e-3}


@partial(jax.jit, static_argnames="iterations")
def errors(
    problem: jaxred.Problem, method: jaxred.Method, keys: jax.Array, iterations: int
) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        start = problem.random_start(key)
        return jaxred.solve(problem, method, start=start, iterations=iterations).relative_h2_error

    return jax.vmap(one)(keys)


def true_error(name: str, model: jaxred.Model) -> float:
    """By SciPy on the host, in double precision, of a model that may be padded."""
    system = jaxred.example(name)
    A, B, C = (np.asarray(x, float) for x in model)
    own = jaxred.Model(A, B[:, : system.B.shape[1]], C[: len(system.C)])
    return dense_error(system, own)


def check_suite(bits: int) -> list[object]:
    """Fit every problem in one batch, and compare the errors that it reports with the true ones."""
    problems = dict([*jaxred.suite("small").items()][: 2 if args.quick else None])
    fit = partial(jaxred.solve, method=jaxred.LevenbergMarquardt(), iterations=5 * args.iterations)
    runs = jax.device_get(jax.jit(jax.vmap(fit))(jaxred.stack(problems)))
    models = (jaxred.Model(*matrices) for matrices in zip(*runs.model, strict=True))
    worst = abs(runs.relative_h2_error - [*map(true_error, problems, models)]).max()
    return ["errors of the suite, against SciPy's", bits, worst, bool(worst <= ALLOWED[bits])]


def check_derivatives(name: str) -> list[object]:
    report = jaxred.check_derivatives(jaxred.prepare(load(name)))
    worst = max(report.gradient_relative_error, report.hvp_relative_error)
    return [f"derivatives on {name}", 64, worst, report.passed]


def batch_rates(bits: int) -> Iterator[list[object]]:
    solve = partial(jaxred.solve_lyapunov, method="doubling")
    for order in solver_orders:
        matrices = (jax.device_put([stable_matrices(k, x, order) for k in (0, 1)]) for x in batches)
        rates = [len(A) / least_seconds(solve, A, Q, repeats=3) for A, Q in matrices]
        yield ["Lyapunov solves", bits, order, *rates]
    for order in model_orders:
        problem = jaxred.prepare(load("heat:20"), order=order)
        for name, method in METHODS.items():
            keys = (jax.random.split(jax.random.key(0), x) for x in batches)
            run = partial(errors, problem, method, iterations=args.iterations)
            rates = [len(x) / least_seconds(run, x, repeats=1) for x in keys]
            yield [f"starts of {name}, {args.iterations} iterations", bits, order, *rates]


checks, speeds = [], []
for bits in (32,) if args.quick else (64, 32):
    jax.config.update("jax_enable_x64", bits == 64)
    if bits == 64:
        checks += map(check_derivatives, ["heat:20", "flow:6:1", "discrete:6:1", *args.files])
    checks.append(check_suite(bits))
    speeds += batch_rates(bits)
device = jax.devices()[0].device_kind
publish(args.out, "device_checks", [f"Check on {device}", "Bits", "Worst error", "Passed"], checks)
header = [f"Per second on {device}", "Bits", "Order", *(f"Batch {x}" for x in batches)]
publish(args.out, "device_benchmark", header, speeds)
sys.exit(not all(passed for *_, passed in checks))
