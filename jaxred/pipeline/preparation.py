"""The host half of a reduction, for researchers: check, compress, and choose a start."""

import dataclasses
import warnings
from typing import Any

import jax

from jaxred.linalg.shifted import ShiftedSolver
from jaxred.losses.gramians import Objective, exact_objective, surrogate_objective
from jaxred.losses.h2 import H2, QuadratureH2
from jaxred.losses.twins import SylvesterSolver, twin
from jaxred.methods.padding import with_shared_shapes
from jaxred.methods.problem import Problem
from jaxred.pipeline.goals import OneLoss
from jaxred.pipeline.kinds.initial_states import with_states_as_inputs
from jaxred.pipeline.kinds.plain import SystemTask
from jaxred.pipeline.options import Options
from jaxred.pipeline.trial import Trial
from jaxred.surrogate.compression import TOLERANCE
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.quadrature import own_grid
from jaxred.systems.positivity import require_system
from jaxred.systems.system import System


def _warn_of_shortfall(compressor: Compressor) -> None:
    for doubt in compressor.shortfall():
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)


def prepare(
    system: System,
    clusters: Any = None,
    *,
    order: int | None = None,
    start: Any = None,
    keep: Any = None,
    partitioner: str = "response",
    shift: float | None = None,
    structure: Any = None,
    loss: Any = None,
    keep_edges: float | None = None,
    match_gain: bool | None = None,
    track_states: bool | float | None = None,
    connected: bool = False,
    exact: bool = False,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
) -> Problem:
    """Check a system and build, once and on the host, the pytree that `solve` works on.

    The arguments are those of `reduce`. With `order`, the clusters are the first of the few
    choices that `reduce` tries. Initial states become further columns of B.
    """
    options = Options.among(locals()).settled()
    if require_system(system).x0 is not None:
        system, options, _ = with_states_as_inputs(system, options)
    task, goal = SystemTask(system, options), options.goal or OneLoss(H2())
    problem = Trial.of(task, goal, next(task.rivals(order, goal)), options).problem
    _warn_of_shortfall(task.compressor)
    return jax.device_put(with_shared_shapes(problem))


def objective(
    system: System,
    *,
    exact: bool = False,
    shift: float | None = None,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
    derivative: str = "custom",
    sylvester: str | SylvesterSolver = "doubling",
) -> Objective:
    """The paper's f, as a callable pytree that works under grad, jvp, hessian, vmap and jit.

    Args:
        system: the full system.
        exact: solve with the sparse system on the host at every evaluation. By default it is
            compressed once, and f is then pure JAX.
        shift, tolerance, solver: as in `reduce`.
        derivative: "custom" for the paper's gradient formulas, as a custom VJP. "autodiff" for the
            same f with no rule, so that JAX differentiates the operations of the solver.
        sylvester: what solves the equations inside f. It is a `method` of `solve_sylvester`, or
            your own function that maps A, B and Q to the solution of A X + X B = Q.
    """
    options = Options.among(locals()).settled()
    # An order stands in for the system's own clusters, which f has no use for.
    compressor = SystemTask(system, dataclasses.replace(options, order=1)).compressor
    if exact:
        return twin(exact_objective(compressor.system), derivative, sylvester)
    _warn_of_shortfall(compressor)
    f = surrogate_objective(QuadratureH2.of(compressor, own_grid(compressor.surrogate)))
    return twin(f, derivative, sylvester)
