"""A system, a result or a model as three dense matrices."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxred.arrays import is_traced
from jaxred.errors import InputError, check_number
from jaxred.linalg.graph import between_ports
from jaxred.pipeline.result import Result
from jaxred.surrogate.compressor import Compressor
from jaxred.systems.model import Model
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifted_system import analyze, stabilising_shift
from jaxred.systems.system import System

_DENSE_NODES = 256
_TOLERANCE = 1e-9


def as_real(name: str, values: Any) -> Any:
    """An array of floats: NumPy's, unless some of it is being traced."""
    traced = "jax" in sys.modules and any(map(is_traced, sys.modules["jax"].tree.leaves(values)))
    try:
        array = sys.modules["jax.numpy"].asarray(values) if traced else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not of type {array.dtype}")
    return array.astype(float)


def dense_form(
    system: System | Model | Result, dt: float | None, duration: Callable[[], float] | None
) -> tuple[Model, np.ndarray, float | None]:
    """The model, D and the sampling time. A large system is compressed for use over `duration`."""
    if isinstance(system, System | Result):
        if dt not in (None, system.dt):
            raise InputError("dt= is for a bare Model; a System or a Result knows its own")
        model = system.at() if isinstance(system, Result) else _compressed(system, duration)
        return model, system.D, system.dt
    if dt is not None:
        check_number("dt", dt, 0, np.inf)
    if not (isinstance(system, tuple | list) and len(system) == 3):
        raise InputError(f"expected a System, a Model or a Result, not {type(system).__name__}")
    A, B, C = (as_real(f"the model's {name}", x) for name, x in zip("ABC", system, strict=True))
    if {A.ndim, B.ndim, C.ndim} != {2} or len({*A.shape, len(B), C.shape[1]}) > 1:
        shapes = A.shape, B.shape, C.shape
        raise InputError(f"the model's A, B and C must be r-by-r, r-by-m and p-by-r, not {shapes}")
    return Model(A, B, C), np.zeros((len(C), B.shape[1])), dt


def _compressed(system: System, duration: Callable[[], float] | None) -> Model:
    if system.nodes <= _DENSE_NODES and system.E is None:
        return Model(system.A.toarray(), system.B, system.C)
    if not between_ports(system.wiring, system.B, system.C).any():
        return Model(-np.eye(1) * (system.dt is None), 0 * system.B[:1], 0 * system.C[:, :1])
    system = require_positive(system)
    # Shifting back multiplies the error by exp(shift t), so the shift is kept as small as can be.
    least = 0.0 if duration is None else (system.dt or 1) / duration()
    full = analyze(system, stabilising_shift(system, least))
    surrogate = Compressor(full, _TOLERANCE).surrogate
    return full.given_time.native(full.from_problem(surrogate.native))
