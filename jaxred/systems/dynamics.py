"""A validated system, with the shift that makes it stable and the structure to keep."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, check_number
from jaxred.sparse.graph import closed_parts, downstream, row_indices, strong_components
from jaxred.sparse.shifted import Resolvent, ShiftedSolver, shifted
from jaxred.sparse.stability import Stability, classify
from jaxred.systems.model import Model, dual
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifts import default_shift, shift_advice
from jaxred.systems.system import System


@dataclass(frozen=True)
class Dynamics:
    """What is reduced is the stable matrix A - shift I."""

    system: System
    stability: Stability
    shift: float
    laplacian: str | None  # "consensus" (zero row sums) or "flow" (zero column sums)
    solver: ShiftedSolver | str | None

    @cached_property
    def resolvent(self) -> Resolvent:
        A = self.system.A
        return Resolvent(-shifted(A, self.shift) if self.shift else A, self.solver)

    @property
    def resting_shift(self) -> float:
        """The shift at which the system has a steady state: none if it is stable as it is."""
        return 0.0 if self.stability.kind == "stable" else self.shift

    def rest(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """The steady state under the constant forcing `rhs`."""
        resolvent = (
            self.resolvent
            if self.resting_shift == self.shift
            else Resolvent(self.system.A, self.solver)
        )
        return resolvent.at(0.0, rhs.shape[1], tolerance)(rhs)

    @cached_property
    def steady_state(self) -> np.ndarray:
        """Where the nodes settle when every input is 1."""
        return self.rest(self.system.B.sum(1, keepdims=True), 1e-8)[:, 0]

    @cached_property
    def gain(self) -> np.ndarray:
        """G(0), without D."""
        A, B = self.system.A, self.system.B
        return self.system.C @ (self.rest(B, 1e-13) * _reach(A, B))

    @cached_property
    def long_run_value(self) -> np.ndarray:
        """The limit of C exp(At) B, for a Laplacian."""
        assert self.laplacian is not None
        system = self.system
        return long_run_value(Model(system.A, system.B, system.C), self.laplacian, self.solver)


def long_run_value(
    system: Model, kind: str, solver: ShiftedSolver | str | None = None
) -> np.ndarray:
    """The limit of C exp(At) B for a "consensus" or "flow" Laplacian, dense or sparse."""
    A, B, C = dual(system) if kind == "flow" else system
    A = sp.csr_array(A)
    pins = pinned_rates(A, closed_parts(A), solver)
    grounded = sp.csr_array(A - sp.diags_array(pins))
    solve = Resolvent(grounded, solver).at(0.0, 8, 1e-13)
    # Grounding one node of each closed part exposes that part's weighted mean of B.
    sums = solve(np.column_stack([np.ones(len(B)), B]))
    means = np.divide(sums[:, 1:], sums[:, :1], np.zeros(B.shape), where=pins[:, None] > 0)
    means = pins[:, None] * means * _reach(grounded, B)
    value = C @ (solve(means) * _reach(grounded, means))
    return value.T if kind == "flow" else value


def _reach(A: sp.csr_array, B: np.ndarray) -> np.ndarray:
    """Where the response to each column of B can be nonzero. Elsewhere a solve leaves noise."""
    return np.stack([downstream(A, column != 0) for column in B.T], axis=1)


def pinned_rates(
    A: sp.csr_array | np.ndarray, critical: np.ndarray, solver: ShiftedSolver | str | None = None
) -> np.ndarray:
    """A leak at one node of each critical part of a semi-stable A, and zero elsewhere.

    It is the node with the most influence: a leak at one that is seldom visited would leave the
    matrix all but singular.
    """
    pins, rates = np.zeros(len(critical)), abs(A.diagonal())
    if not critical.any():
        return pins
    rates = np.where(rates > 0, rates, rates.max() or 1.0)
    jumps = Resolvent(sp.csr_array(sp.diags_array(1 / rates) @ A), solver)
    influence = jumps.at(1e-6, tolerance=1e-4)(np.ones((len(rates), 1)), True)[:, 0]
    ranked = np.argsort(-influence, kind="stable")
    leaders = ranked[np.unique(strong_components(A)[ranked], return_index=True)[1]]
    pins[leaders] = rates[leaders]
    return pins * critical


def analyze(
    system: System,
    shift: float | None = None,
    structure: str | None = None,
    solver: ShiftedSolver | str | None = None,
) -> Dynamics:
    """Check positivity and stability, and settle the shift."""
    if structure not in (None, "laplacian"):
        raise InputError(f'structure must be "laplacian" or None, not {structure!r}')
    if shift is not None:
        check_number("--shift (shift=)", shift, 0, np.inf, closed=True)
    system, laplacian = require_positive(system), None
    if structure:
        system, laplacian = as_laplacian_system(system)
    stability = classify(system.A, solver)
    if stability.kind == "growing" and not shift:
        raise InputError(f"the system is unstable: its response grows. {shift_advice(system.A)}")
    if shift is None:
        shift = 0.0 if stability.kind == "stable" else default_shift(system, solver)
    dynamics = Dynamics(system, stability, float(shift), laplacian, solver)
    if stability.kind != "stable" and classify(dynamics.resolvent.A, solver).kind != "stable":
        raise InputError(
            f"the system is {stability.kind}, and a shift of {shift:g} does not make it stable. "
            + shift_advice(system.A)
        )
    return dynamics


def as_laplacian_system(system: System) -> tuple[System, str]:
    A = system.A
    rows = row_indices(A)
    edges = np.where(rows == A.indices, 0, A.data)
    worst = []
    for kind, index in (("consensus", rows), ("flow", A.indices)):
        totals = np.bincount(index, edges, system.nodes)
        sums = totals + A.diagonal()
        worst.append(abs(sums).max())
        # Wide enough for a Laplacian that was once stored in single precision.
        if (abs(sums) <= 1e-6 * totals).all():
            result = copy.copy(system)
            result.A = A.copy()
            result.A.data[rows == A.indices] = -totals[rows[rows == A.indices]]
            if (abs(sums) > 1e-12 * totals).any():
                result.notes += ("Adjusted the diagonal at rounding level to make sums zero.",)
            return result, kind
    raise InputError(
        "structure 'laplacian' needs zero row sums or zero column sums in A, but they reach "
        f"{worst[0]:.3g} and {worst[1]:.3g}. Remove the leak, or leave out --structure"
    )
