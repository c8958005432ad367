"""Choosing the shift that makes a semi-stable or growing system stable.

Reducing A - shift I weights the impulse response by exp(-shift t). So a shift hides whatever
happens after a time of about 1 / shift, and each function here looks for one that hides nothing of
interest, but is no smaller than that needs.
"""

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import between_ports
from jaxred.linalg.shifted import Resolvent, SolverChoice
from jaxred.linalg.stability import growth_rate
from jaxred.systems.system import System

# The shifts to try, as fractions of the median rate. Below the last, the shifted matrix could not
# be told from a singular one.
_FRACTIONS = 10.0 ** -np.arange(2, 10)
# The response has settled if a tenfold smaller shift changes G by less than this share. That change
# is about the shift times the slowest time constant.
_SETTLED = 0.2
# Many inputs are added up in so many groups, to bound the time.
_GROUPS = 8


def sufficient_shift(A: sp.csr_array, solver: SolverChoice = None) -> float:
    """A shift just past the growth rate. A larger one would let the model grow too fast."""
    rate, rates = growth_rate(A, solver), abs(A.diagonal())
    if rate:
        return 1.05 * rate
    # Growth like a power of t has the rate zero. The shift is then small beside any transient.
    return 1e-3 * float(rates[rates > 0].min() if rates.any() else abs(A).max() or 1)


def shift_advice(A: sp.csr_array, solver: SolverChoice) -> str:
    """The sentence of an error message that says which shift to give."""
    return (
        "Give --shift ALPHA (shift=), just above its growth rate, to reduce A - ALPHA I and shift "
        f"the model back; {sufficient_shift(A, solver):.3g} is enough"
    )


def _median_rate(system: System) -> float:
    """The median of the nodes' own rates |A[i, i]|, among those that have one."""
    rates = abs(system.A.diagonal())
    if system.E is not None:
        rates = np.divide(rates, system.masses, np.zeros(system.nodes), where=system.masses > 0)
    return float(np.median(rates[rates > 0])) if rates.any() else 0.0


def default_shift(system: System, solver: SolverChoice) -> float:
    """For a semi-stable system: a shift small enough that it cuts off no part of the transient.

    A fixed share of the nodes' own rates would not do: on a wide network it discounts the
    response away before that has reached the outputs.
    """
    candidates = _median_rate(system) * _FRACTIONS
    if not candidates[0]:
        raise InputError("A has no time scale to take a shift from; give --shift (shift=)")
    if not between_ports(system.wiring, system.B, system.C).any():
        return float(candidates[0])
    resolvent = Resolvent(system.A, solver, system.E)
    settled = (shift for shift in candidates[:-1] if _has_settled(system, resolvent, shift))
    return float(next(settled, candidates[-1]))


def _has_settled(system: System, resolvent: Resolvent, shift: float) -> bool:
    """Whether the impulse response is level, or over, by a time of about 1 / shift."""
    solve = resolvent.at(shift, solves=4, tolerance=1e-8)
    state, sensor, means = abs(system.B).sum(1, keepdims=True), abs(system.C).sum(0), []
    for _ in range(4):
        # k implicit Euler steps average the response around the time k / shift.
        state = shift * solve(state, False)
        means.append(float(sensor @ state[:, 0]))
        state = state if system.E is None else system.E @ state
    level = 0 < max(means) <= 2 * min(means)
    return level or abs(means[-1]) < 1e-3 * means[0]


def settling_shift(system: System, solver: SolverChoice, most: float) -> float:
    """For a semi-stable system: a shift, at most `most`, that hides nothing between any two ports.

    `default_shift` looks at the sum of all responses, and so may cut off a weak and slow one.
    """
    resolvent, m = Resolvent(system.A, solver, system.E), system.B.shape[1]
    B = np.stack([abs(system.B[:, k::_GROUPS]).sum(1) for k in range(min(m, _GROUPS))], axis=1)

    def response(shift: float) -> np.ndarray:
        return np.asarray(abs(system.C) @ resolvent.at(shift, B.shape[1], 1e-8)(B, False))

    shift, before = most, response(most)
    while shift > 10 * _FRACTIONS[-1] * (_median_rate(system) or most):
        after = response(shift / 10)
        # The transfer function is level if a response dies out, and grows tenfold if it stays.
        slack = _SETTLED * abs(after) + 1e-7 * abs(after).max()
        if (np.minimum(abs(after - before), abs(after - 10 * before)) <= slack).all():
            break
        shift, before = shift / 10, after
    return shift
