"""A validated system, with the shift that makes it stable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import downstream
from jaxred.linalg.shifted import Resolvent, ShiftedSolver, shifted
from jaxred.linalg.stability import Stability, classify
from jaxred.systems.model import Model, shift_model
from jaxred.systems.shifts import default_shift, shift_advice
from jaxred.systems.system import System
from jaxred.systems.time_domain import CONTINUOUS, Time


@dataclass(frozen=True)
class ShiftedSystem:
    """What is reduced is the stable matrix A - shift I."""

    system: System
    stability: Stability
    shift: float
    solver: ShiftedSolver | str | None
    given_time: Time = CONTINUOUS

    @property
    def time(self) -> Time:
        """The time of the shifted system."""
        return self.given_time.shifted(self.shift)

    def to_problem(self, generator: Model) -> Model:
        """From a generator for the system as given, to a model that methods work on."""
        return self.time.native(shift_model(generator, self.shift))

    def from_problem(self, model: Model) -> Model:
        return shift_model(self.time.generator(model), -self.shift)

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
        return self.system.C @ (self.rest(B, 1e-13) * reach(A, B))


def reach(A: sp.csr_array, B: np.ndarray) -> np.ndarray:
    """Where the response to each column of B can be nonzero. Elsewhere a solve leaves noise."""
    return np.stack([downstream(A, column != 0) for column in B.T], axis=1)


def analyze(
    system: System, shift: float | None = None, solver: ShiftedSolver | str | None = None
) -> ShiftedSystem:
    """Check the stability of a positive system, and settle the shift."""
    stability = classify(system.A, solver)
    if stability.kind == "growing" and not shift:
        raise InputError(f"the system is unstable: its response grows. {shift_advice(system.A)}")
    if shift is None:
        shift = 0.0 if stability.kind == "stable" else default_shift(system, solver)
    full = ShiftedSystem(system, stability, float(shift), solver)
    if stability.kind != "stable" and classify(full.resolvent.A, solver).kind != "stable":
        raise InputError(
            f"the system is {stability.kind}, and a shift of {shift:g} does not make it stable. "
            + shift_advice(system.A)
        )
    return full
