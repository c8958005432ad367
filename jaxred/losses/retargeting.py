"""The objective for another full system, which is small and dense and may be traced.

This is the work of `Problem.with_system`. Nothing here runs on the host, so the new system is its
own surrogate, and a sum over frequencies keeps the grid that was made for the old one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxred.arrays import inverse, is_traced, rounding
from jaxred.errors import InputError
from jaxred.linalg.doubling import Series, central_rate
from jaxred.linalg.equations import lyapunov
from jaxred.losses.gramians import Objective, real_model
from jaxred.losses.operators import DenseOperator, SparseOperator, own_series
from jaxred.surrogate.compression import FINEST_TOLERANCE
from jaxred.systems.model import Model, as_numpy, off_diagonal, shift_model
from jaxred.trees import replace

# The grid must give the new system's squared norm to within this share.
_GRID_ERROR = 1e-4
# In single precision the norm itself is less certain than that, by up to this many roundings.
_NORM_ROUNDINGS = 3e4


def retargeted(f: Objective, full: Model) -> Objective:
    """f for another system, with the shift that f has.

    A system that is not stable, or that the grid cannot resolve, is refused. If it is traced, f
    is NaN instead.
    """
    if np.ndim(full[0]) == 1:
        raise InputError(
            "with_system takes A as a dense matrix. To give the entries of a sparse one, make the "
            "problem with prepare(..., differentiable=True), and without exact=True"
        )
    full, ports = real_model(full), (len(f.system.C), f.system.B.shape[1])
    if (found := (len(full.C), full.B.shape[1])) != ports:
        raise InputError(f"the system must have {ports} outputs and inputs, not {found}")
    time = f.time
    system = full._replace(A=full.A * time.step) if time.discrete else shift_model(full, f.shift)
    A, B, C = system
    norm = jnp.sqrt(jnp.vdot(C, C @ lyapunov(A, -B @ B.T, own_series(A, time), time.discrete)))
    moved = _on_exact_route(f, system, norm) if f.exact else _on_same_grid(f, system, norm)
    return replace(
        moved,
        error=0 * f.error,
        norm=norm,
        positive=f.positive if any(map(is_traced, full)) else _is_positive(full),
        steps=replace(f.steps, system=None),
        keeps_grid=True,
    )


def _is_positive(full: Model) -> bool:
    A, B, C = as_numpy(full)
    return bool(min(off_diagonal(A).min(), B.min(), C.min()) >= 0)


def one_or_nan(usable: Array, complaint: str) -> Array:
    """A factor that spoils the objective of a traced system that cannot be used."""
    if not is_traced(usable) and not usable:
        raise InputError(complaint)
    return jnp.where(usable, 1.0, np.nan)


def _on_exact_route(f: Objective, system: Model, norm: Array) -> Objective:
    """Every entry of A is stored, since a traced matrix does not show where its zeros are."""
    assert isinstance(f.operator, SparseOperator)
    trusted = one_or_nan(jnp.isfinite(norm), "the system is not stable. Give it to prepare instead")
    rows, columns = np.indices(system.A.shape, np.int32).reshape(2, -1)
    return replace(
        f,
        system=Model(system.A.ravel(), trusted * system.B, system.C),
        operator=replace(f.operator, rows=rows, columns=columns),
    )


def _on_same_grid(f: Objective, system: Model, norm: Array) -> Objective:
    (A, B, C), grid = system, f.on_grid
    target = C @ inverse(grid.points[:, None, None] * jnp.eye(len(A)) - A) @ B
    # The weights divide by the system's norm, so the weighted response should have the norm 1.
    weights = grid.weights * f.norm / norm
    sampled = weights * target
    trusted = one_or_nan(
        abs(jnp.vdot(sampled, sampled).real - 1) <= max(_GRID_ERROR, _NORM_ROUNDINGS * rounding(A)),
        "the system is not stable, or its rates are too far from those of the problem's own. "
        "Give it to prepare instead",
    )
    fixed = lax.stop_gradient(A)
    rate = None if f.time.discrete else central_rate(fixed)
    return replace(
        f,
        system=Model(A, trusted * B, C),
        samples=replace(
            grid, weights=trusted * weights, target=target, resolution=FINEST_TOLERANCE
        ),
        operator=DenseOperator(Series.of(fixed, rate), rate),
    )
