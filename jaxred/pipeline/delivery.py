"""From a fitted model of the shifted system to the model that the user gets."""

from collections.abc import Callable

import numpy as np

from jaxred.pipeline.assembly import Demands, steady_units
from jaxred.sparse.graph import downstream
from jaxred.start.aggregation import Start, as_laplacian
from jaxred.systems.dynamics import Dynamics, long_run_value
from jaxred.systems.model import (
    Model,
    is_clearly_stable,
    off_diagonal,
    part_roots,
    rescale,
    shift_model,
)

# How closely a held gain or long-run value must match to be called exact.
HELD_TOLERANCE = 1e-9


def shift_back(dynamics: Dynamics, start: Start, fitted: Model) -> Model:
    """Undo the shift, and put the top eigenvalue where the system has it."""
    if not dynamics.shift or not np.isfinite(fitted.A).all():
        return fitted
    model = shift_model(fitted, -dynamics.shift)
    if dynamics.laplacian:
        return model._replace(A=as_laplacian(model.A, dynamics.laplacian))
    top = part_roots(model.A).max()
    if dynamics.stability.kind == "semi-stable":
        return shift_model(model, top)
    if dynamics.stability.kind == "stable" and top >= 0:
        return shift_model(model, top - part_roots(start.model.A).max())
    return model


def in_cluster_units(dynamics: Dynamics, start: Start, model: Model) -> Model:
    """Rescale the states so that, with every input at 1, each settles at its cluster's average."""
    if dynamics.laplacian:
        # Zero sums leave one common factor. It is set so that agreement reads the same.
        system = dynamics.system
        ratio = (
            model.C.sum() / system.C.sum()
            if dynamics.laplacian == "consensus"
            else system.B.sum() / model.B.sum()
        )
        return Model(model.A, model.B * ratio, model.C / ratio)
    A, B, _ = shift_model(model, dynamics.resting_shift)
    own = np.linalg.solve(-A, B.sum(1)) * downstream(A, B.any(1))
    wanted = steady_units(dynamics, start)
    known = (own > 1e-100 * wanted) & (wanted > 0)
    units = np.divide(wanted, own, np.ones(len(A)), where=known)
    # A state that the fit has cut off would need a factor so large that other programs could
    # no longer tell the matrix from a singular one. Such factors are capped.
    for cap in (np.inf, 1e12, 1e6, 1e3):
        scaled = rescale(model, np.clip(units, 1 / cap, cap))
        if is_clearly_stable(shift_model(scaled, dynamics.shift).A):
            return scaled
    return model


def held_mismatch(dynamics: Dynamics, demands: Demands, model: Model) -> float:
    """The relative distance of the gain, or the long-run value, from the system's."""
    if demands.constraint is None:
        return 0.0
    if demands.constraint == "gain":
        wanted, found = dynamics.gain, model.C @ np.linalg.solve(-model.A, model.B)
    else:
        assert dynamics.laplacian is not None
        wanted, found = dynamics.long_run_value, long_run_value(model, dynamics.laplacian)
    scale = abs(wanted).max() or abs(model.C).max() * abs(model.B).max()
    return float(abs(found - wanted).max() / scale)


def drop_dead_edges(
    dynamics: Dynamics,
    start: Start,
    demands: Demands,
    model: Model,
    error_of: Callable[[Model], float],
) -> Model:
    """Set to zero the edges that the fit has all but removed; logarithms never get there."""
    before = off_diagonal(start.model.A)
    share = np.divide(model.A, before, np.full_like(before, np.inf), where=before > 0)
    candidates = np.argsort(share, axis=None)[: np.count_nonzero(share < 1e-3)]
    if len(candidates) == 0:
        return model
    allowed_error = 1.001 * error_of(model)
    allowed_mismatch = max(held_mismatch(dynamics, demands, model), HELD_TOLERANCE / 10)
    held = start.critical

    def without(edges: np.ndarray, base: Model) -> Model | None:
        A = base.A.copy()
        A.flat[edges] = 0
        if dynamics.laplacian:
            A = as_laplacian(A, dynamics.laplacian)
        elif held.any():
            A -= np.diag(held * part_roots(A)[held].max())
        trial = base._replace(A=A)
        harmless = error_of(trial) <= allowed_error
        exact = harmless and held_mismatch(dynamics, demands, trial) <= allowed_mismatch
        return trial if exact else None

    # A faint edge can still matter, so groups that do harm are halved, within a fixed budget.
    groups = [candidates]
    for _ in range(48):
        if not groups:
            break
        edges = groups.pop(0)
        pruned = without(edges, model)
        if pruned is not None:
            model = pruned
        elif len(edges) > 1:
            groups += np.array_split(edges, 2)
    return model
