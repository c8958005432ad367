"""The methods by name, and the pure entry point that runs one."""

from functools import partial
from typing import Any

import jax

from jaxred import limits
from jaxred.errors import InputError, check_count
from jaxred.optimize.gauss_newton import GaussNewton
from jaxred.optimize.loop import Method, Run, advance, begin, conclude
from jaxred.optimize.palm import Palm
from jaxred.optimize.problem import Problem
from jaxred.optimize.ralm import Ralm
from jaxred.systems.model import Model

_METHODS = (GaussNewton, Palm, Ralm)


def as_method(method: Any) -> Method:
    for kind in _METHODS:
        if isinstance(method, kind):
            return method
        if isinstance(method, str) and method == kind.name:
            return kind()
    names = ", ".join(kind.name for kind in _METHODS)
    raise InputError(f"method must be one of {names}, or an object such as Palm(); not {method!r}")


def iteration_limit(method: Method, iterations: int | None) -> int:
    if iterations is None:
        return method.default_iterations
    check_count("iterations", iterations, 0, limits.ITERATIONS)
    return int(iterations)


def check_support(method: Method, *, structured: bool, exact: bool) -> None:
    """Refuse a method that would silently ignore what the problem asks for."""
    if structured and not isinstance(method, GaussNewton):
        raise InputError(
            f"{method.name} cannot keep a Laplacian structure, floors on edges or the gain; "
            "use the default method, gauss-newton"
        )
    if exact and isinstance(method, GaussNewton):
        raise InputError(
            "gauss-newton fits the surrogate's frequency response and has no exact route; "
            "choose the method palm or ralm, or leave out --exact (exact=)"
        )


@partial(jax.jit, static_argnames="iterations")
def _solve(problem: Problem, method: Method, start: Model, iterations: int) -> Run:
    return conclude(
        *advance(problem, method, begin(problem, method, start), iterations, iterations)
    )


def solve(
    problem: Problem,
    method: Any = "gauss-newton",
    *,
    start: Model | None = None,
    iterations: int | None = None,
) -> Run:
    """Run a method on a prepared problem. Pure: jit it, and vmap it over starts or settings.

    `iterations` sets the length of the history, so it must be static under jit.
    """
    method = as_method(method)
    start = problem.objective.checked(problem.start if start is None else start)
    if start.A.shape != problem.start.A.shape:
        raise InputError(f"the start has {len(start.A)} states, not {len(problem.start.A)}")
    chart = problem.chart
    structured = chart.constraint is not None or chart.fixed_units
    check_support(method, structured=structured, exact=problem.objective.exact)
    return _solve(problem, method, start, iteration_limit(method, iterations))
