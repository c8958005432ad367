"""Initial states as further inputs: an impulse on one of those starts the system in that state."""

import copy

import numpy as np

from jaxred.systems.system import System


def signed_parts(x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nonnegative columns, and the matrix that makes x0 of them."""
    parts, identity = np.maximum(np.hstack([x0, -x0]), 0), np.eye(x0.shape[1])
    return parts[:, parts.any(0)], np.vstack([identity, -identity])[parts.any(0)]


def with_inputs_for(system: System, states: np.ndarray) -> System:
    result, count = copy.copy(system), states.shape[1]
    result.B = np.hstack([system.B, states if system.E is None else system.E @ states])
    result.D, result.x0 = np.pad(system.D, ((0, 0), (0, count))), None
    if system.input_names:
        result.input_names = (*system.input_names, *["x0"] * count)
    return result
