"""The host half of a reduction, for researchers: check, compress, and choose a start."""

import dataclasses
import warnings
from typing import Any

import jax

from jaxred.arrays import require_x64
from jaxred.linalg.shifted import ShiftedSolver
from jaxred.losses.gramians import Objective, surrogate_objective
from jaxred.losses.h2 import QuadratureH2
from jaxred.methods.problem import Problem
from jaxred.pipeline.assembly import Assembler, exact_objective_of
from jaxred.pipeline.options import Options
from jaxred.surrogate.compression import TOLERANCE
from jaxred.surrogate.quadrature import own_grid
from jaxred.surrogate.reference import Reference
from jaxred.systems.system import System


def _warn_of_shortfall(reference: Reference) -> None:
    if reference.shortfall:
        warnings.warn(reference.shortfall, RuntimeWarning, stacklevel=3)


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
    choices that `reduce` tries.
    """
    options = Options.among(locals()).settled()
    require_x64()
    assembler = Assembler.of(system, options)
    first, begin = assembler.starts.first(order)
    _warn_of_shortfall(assembler.reference)
    return jax.device_put(assembler.problem(assembler.family, first, begin, compiled=True))


def objective(
    system: System,
    *,
    exact: bool = False,
    shift: float | None = None,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
) -> Objective:
    """The paper's f, as a callable pytree that works under grad, jvp, hessian, vmap and jit.

    Args:
        system: the full system.
        exact: solve with the sparse system on the host at every evaluation. By default it is
            compressed once, and f is then pure JAX.
        shift, tolerance, solver: as in `reduce`.
    """
    options = Options.among(locals()).settled()
    require_x64()
    # An order stands in for the system's own clusters, which f has no use for.
    assembler = Assembler.of(system, dataclasses.replace(options, order=1))
    if exact:
        return exact_objective_of(assembler.full)
    _warn_of_shortfall(assembler.reference)
    surrogate = assembler.reference.surrogate
    return surrogate_objective(
        QuadratureH2.of(surrogate, own_grid(surrogate), assembler.full.system)
    )
