"""The objective for another small dense system, which may be traced, on the grid that it had."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxred.arrays import inverse, is_traced
from jaxred.errors import InputError
from jaxred.linalg.doubling import Series, central_rate
from jaxred.linalg.equations import lyapunov
from jaxred.losses.gramians import real_model
from jaxred.losses.operators import DenseOperator, own_series
from jaxred.surrogate.compression import FINEST_TOLERANCE
from jaxred.systems.model import Model, as_numpy, off_diagonal, shift_model
from jaxred.trees import replace

# The grid must give the new system's squared norm to within this share.
_GRID_ERROR = 1e-4


def retargeted(objective: Any, full: Model) -> Any:
    """For a system that is not stable, or that the grid cannot resolve, it raises or is NaN."""
    full, grid, time = real_model(full), objective.on_grid, objective.time
    if (ports := (len(full.C), full.B.shape[1])) != grid.target.shape[1:]:
        raise InputError(
            f"the system must have {grid.target.shape[1:]} outputs and inputs, not {ports}"
        )
    A, B, C = (
        full._replace(A=full.A * time.step) if time.discrete else shift_model(full, objective.shift)
    )
    squared = jnp.vdot(C, C @ lyapunov(A, -B @ B.T, own_series(A, time), time.discrete))
    target = C @ inverse(grid.points[:, None, None] * jnp.eye(len(A)) - A) @ B
    weights = grid.weights * objective.norm / jnp.sqrt(squared)
    sampled = weights * target
    resolved = abs(jnp.vdot(sampled, sampled).real - 1) <= _GRID_ERROR
    positive = objective.positive
    if not is_traced(resolved):
        if not resolved:
            raise InputError(
                "the system is not stable, or its rates are too far from those of the problem's "
                "own. Give it to prepare instead"
            )
        if not any(map(is_traced, full)):
            positive = bool(min(off_diagonal(as_numpy(full).A).min(), B.min(), C.min()) >= 0)
    trusted, fixed = jnp.where(resolved, 1.0, np.nan), lax.stop_gradient(A)
    rate = None if time.discrete else central_rate(fixed)
    series: Any = Series.of(fixed, rate)
    return replace(
        objective,
        system=Model(A, trusted * B, C),
        error=0 * objective.error,
        norm=jnp.sqrt(squared),
        samples=replace(
            grid, weights=trusted * weights, target=target, resolution=FINEST_TOLERANCE
        ),
        positive=positive,
        steps=replace(objective.steps, system=None),
        operator=DenseOperator(series, rate),
        keeps_grid=True,
    )
