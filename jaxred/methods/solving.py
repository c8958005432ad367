"""The methods by name, and the pure entry point that runs one."""

import importlib
from typing import Any

from jaxred import limits
from jaxred.arrays import full_precision
from jaxred.errors import InputError, check_choice, check_count
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method, adopted
from jaxred.methods.status import Run
from jaxred.systems.model import Model

# Each is in the module of its name, which is imported only if it is asked for.
_NAMED = {"gauss-newton": "GaussNewton", "palm": "Palm", "lbfgs": "Lbfgs", "ralm": "Ralm"}


def as_method(method: Any) -> Method:
    if not isinstance(method, str):
        return adopted(method)
    check_choice("method", method, _NAMED)
    module = importlib.import_module(f"jaxred.methods.{method.replace('-', '_')}")
    return adopted(getattr(module, _NAMED[method])())


def iteration_limit(method: Method, iterations: int | None) -> int:
    if iterations is None:
        return method.default_iterations
    check_count("iterations", iterations, 0, limits.ITERATIONS)
    return int(iterations)


@full_precision
def solve(
    problem: Problem,
    method: Any = "gauss-newton",
    *,
    start: Model | None = None,
    iterations: int | None = None,
    adjoint: str = "unrolled",
) -> Run:
    """Run a method on a prepared problem. Pure: jit it, vmap it, or differentiate through it.

    Args:
        problem: from `prepare`, perhaps with another loss or structure.
        method: a name, or any object with `init` and `advance`.
        start: a feasible model to begin at, in place of the problem's.
        iterations: the most to take. It sets the length of the history, so it is static under jit.
        adjoint: how derivatives are found. "unrolled" goes through the iterations. "implicit"
            gives those of the minimum itself, for any method and in memory that does not grow
            with the iterations. They are NaN unless the run has reached one. Only what depends
            on the model's transfer function has such a derivative, not its single entries; and
            of the history, only the last loss and error.
    """
    from jaxred.methods.compiled import whole_run
    from jaxred.methods.implicit import implicit_run

    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem from prepare, not {type(problem).__name__}")
    method = as_method(method)
    objective: Any = problem.objective
    start = objective.checked(problem.start if start is None else start)
    if start.A.shape != problem.start.A.shape:
        raise InputError(f"the start has {len(start.A)} states, not {len(problem.start.A)}")
    method.check(problem)
    adjoints: dict[str, Any] = {"unrolled": whole_run, "implicit": implicit_run}
    check_choice("adjoint", adjoint, adjoints)
    return adjoints[adjoint](problem, method, start, iteration_limit(method, iterations))
