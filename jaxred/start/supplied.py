"""A starting model that the user brings."""

from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError
from jaxred.start.aggregation import Start, as_laplacian, closed_states
from jaxred.systems.dynamics import Dynamics
from jaxred.systems.model import Model, part_roots, pattern_of, violation
from jaxred.systems.system import System


def checked_model(dynamics: Dynamics, supplied: Any, pattern: Model | None) -> Model:
    """The model as dense arrays, if it is feasible. With no pattern, it brings its own."""
    if not all(hasattr(supplied, name) for name in "ABC"):
        if not (isinstance(supplied, tuple) and len(supplied) == 3):
            raise InputError(f'start must be "kron", a Model or a Result, not {supplied!r:.60}')
        supplied = Model(*supplied)
    try:
        parsed = System(supplied.A, supplied.B, supplied.C)
    except InputError as error:
        raise InputError(f"in the starting model, {error}") from error
    limits.check_limit("the order of the starting model", parsed.nodes, limits.ORDER)
    model, system = Model(parsed.A.toarray(), parsed.B, parsed.C), dynamics.system
    r = parsed.nodes if pattern is None else len(pattern.A)
    expected = (r, system.B.shape[1], len(system.C))
    if (found := (parsed.nodes, model.B.shape[1], len(model.C))) != expected:
        raise InputError(
            f"the starting model has (states, inputs, outputs) = {found}, but needs {expected}"
        )
    if violation(model, pattern_of(model)) > 0:
        raise InputError("the starting model is not positive: A must be Metzler, and B, C >= 0")
    if pattern is not None and violation(model, pattern) > 0:
        raise InputError("the starting model has nonzeros outside the pattern of the clusters")
    top, rounding = part_roots(model.A).max(), 1e-9 * abs(model.A).max()
    if not top < (0.0 if dynamics.stability.kind == "stable" else dynamics.shift):
        raise InputError(f"the starting model is not stable: it has the eigenvalue {top:.3g}")
    if dynamics.stability.kind == "semi-stable" and abs(top) > rounding:
        raise InputError(
            f"the system is semi-stable, so the start's largest eigenvalue must be 0, not {top:.3g}"
        )
    if (
        dynamics.laplacian
        and abs(model.A - as_laplacian(model.A, dynamics.laplacian)).max() > rounding
    ):
        raise InputError("with structure 'laplacian', the starting model must be a Laplacian too")
    return model


def supplied_start(dynamics: Dynamics, model: Model, like: Start | None) -> Start:
    """A start from a checked model, with the clusters and the pattern of `like` if given."""
    critical = np.zeros(len(model.A), bool)
    if dynamics.laplacian:
        critical = closed_states(model.A if like is None else like.pattern.A, dynamics.laplacian)
    elif dynamics.stability.kind == "semi-stable":
        critical = part_roots(model.A) >= -1e-9 * abs(model.A).max()
    if like is None:
        return Start(model, pattern_of(model), None, None, critical)
    return like._replace(model=model, critical=critical, notes=())
