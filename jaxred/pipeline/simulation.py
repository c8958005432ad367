"""Time responses of full systems and reduced models."""

from typing import Any

import numpy as np
import scipy.linalg as la

from jaxred.errors import InputError
from jaxred.linalg.graph import between_ports
from jaxred.linalg.shifted import Resolvent, shifted
from jaxred.linalg.stability import classify
from jaxred.pipeline.result import Result
from jaxred.surrogate.compression import Compression
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.systems.positivity import require_positive
from jaxred.systems.system import System

_DENSE_NODES = 256


def simulate(system: System | Model | Result, times: Any, inputs: Any) -> np.ndarray:
    """The outputs at `times`, one row each, from a zero state at the first time.

    `inputs` is a constant (a number, or one per input), a function of time, or one row per time.
    It is taken as linear between the times, and that is integrated exactly. A large System is
    first compressed to a relative H2 error of 1e-9.
    """
    times = np.asarray(times, float)
    if (
        times.ndim != 1
        or len(times) < 2
        or not (np.isfinite(times).all() and (np.diff(times) > 0).all())
    ):
        raise InputError("times must be a finite, increasing sequence of at least two numbers")
    model, D = _dense_form(system, times[-1] - times[0])
    n, m = model.B.shape
    u = _samples(inputs, times, m)
    # The input and its slope join the state, so that one exponential takes a whole step.
    generator = np.zeros((n + 2 * m, n + 2 * m))
    generator[:n, : n + m] = np.hstack([model.A, model.B])
    generator[n : n + m, n + m :] = np.eye(m)
    outputs = np.zeros((len(times), len(model.C)))
    state, known_step, transition = np.zeros(n), np.nan, generator[:n]
    for k, step in enumerate(np.diff(times)):
        if not abs(step - known_step) <= 1e-11 * step:
            known_step, transition = step, la.expm(generator * step)[:n]
        state = transition @ np.concatenate([state, u[k], (u[k + 1] - u[k]) / step])
        outputs[k + 1] = model.C @ state
    return outputs + u @ D.T


def _samples(inputs: Any, times: np.ndarray, m: int) -> np.ndarray:
    u = np.asarray([inputs(t) for t in times] if callable(inputs) else inputs, float)
    if u.shape == times.shape and (callable(inputs) or len(u) != m):
        u = u[:, None]
    if u.shape not in ((), (m,), (len(times), 1), (len(times), m)) or not np.isfinite(u).all():
        raise InputError(
            f"inputs must be finite, of shape ({m},) or ({len(times)}, {m}); it has shape {u.shape}"
        )
    return np.broadcast_to(u, (len(times), m))


def _dense_form(system: System | Model | Result, duration: float) -> tuple[Model, np.ndarray]:
    if isinstance(system, Result):
        return system.model, system.D
    if not isinstance(system, System):
        model = as_numpy(system)
        return model, np.zeros((len(model.C), model.B.shape[1]))
    if system.nodes <= _DENSE_NODES:
        return Model(system.A.toarray(), system.B, system.C), system.D
    if not between_ports(system.A, system.B, system.C).any():
        return Model(-np.eye(1), 0 * system.B[:1], 0 * system.C[:, :1]), system.D
    # Shifting back multiplies the error by exp(shift t), so the shift is kept as small as can be.
    system, shift = require_positive(system), 1 / duration
    while classify(A := -shifted(system.A, shift)).kind != "stable":
        shift *= 1.25
    surrogate = Compression(Resolvent(A), system.B, system.C, system.capacities).refine(1e-9)
    return shift_model(surrogate.model, -shift), system.D
