"""The shift that makes a semi-stable or growing system stable."""

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import between_ports
from jaxred.linalg.shifted import Resolvent, ShiftedSolver
from jaxred.systems.system import System

# Of the median rate. Below the last, the shifted matrix could not be told from a singular one.
_FRACTIONS = 10.0 ** -np.arange(2, 10)


def sufficient_shift(A: sp.csr_array) -> float:
    """A shift above the growth rate, which the largest row or column sum bounds."""
    bound = max(min(A.sum(0).max(), A.sum(1).max()), 0)
    return float(1.05 * bound + 1e-6 * (abs(A).max() or 1))


def shift_advice(A: sp.csr_array) -> str:
    return (
        "Give --shift ALPHA (shift=), above its growth rate, to reduce A - ALPHA I and shift the "
        f"model back; {sufficient_shift(A):.3g} is enough"
    )


def default_shift(system: System, solver: ShiftedSolver | str | None) -> float:
    """For a semi-stable system: a shift small enough that it cuts off no part of the transient.

    A fixed share of the nodes' own rates would not do: on a wide network it discounts the
    response away before that has reached the outputs.
    """
    rates = abs(system.A.diagonal())
    if not rates.any():
        raise InputError("A has no time scale to take a shift from; give --shift (shift=)")
    candidates = np.median(rates[rates > 0]) * _FRACTIONS
    if not between_ports(system.A, system.B, system.C).any():
        return float(candidates[0])
    resolvent = Resolvent(system.A, solver)
    settled = (shift for shift in candidates[:-1] if _has_settled(system, resolvent, shift))
    return float(next(settled, candidates[-1]))


def _has_settled(system: System, resolvent: Resolvent, shift: float) -> bool:
    """Whether the impulse response is level, or over, by a time of about 1 / shift."""
    solve = resolvent.at(shift, solves=4, tolerance=1e-8)
    state, sensor, means = system.B.sum(1, keepdims=True), system.C.sum(0), []
    for _ in range(4):
        # k implicit Euler steps average the response around the time k / shift.
        state = shift * solve(state, False)
        means.append(float(sensor @ state[:, 0]))
    level = 0 < max(means) <= 2 * min(means)
    return level or abs(means[-1]) < 1e-3 * means[0]
