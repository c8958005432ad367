"""A validated system, with the shift that makes it stable."""

import copy
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import (
    between_ports,
    downstream,
    is_metzler,
    is_symmetric,
    strong_components,
)
from jaxred.linalg.shifted import Resolvent, ShiftedSolver, shifted
from jaxred.linalg.stability import Stability, classify, growth_rate, is_dominant
from jaxred.systems.finite_elements import SYMMETRY, symmetric_stability, unfolded
from jaxred.systems.model import Model, shift_model
from jaxred.systems.shifts import default_shift, settling_shift, shift_advice
from jaxred.systems.system import System
from jaxred.systems.terminals import own_ports
from jaxred.systems.time_domain import CONTINUOUS, Discrete, Time


@dataclass(frozen=True)
class ShiftedSystem:
    """What is reduced is the stable matrix A - shift I. The A of `system` is a generator."""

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
        A, E = self.system.A, self.system.E
        return Resolvent(-shifted(A, self.shift, E) if self.shift else A, self.solver, E)

    @property
    def resting_shift(self) -> float:
        """The shift at which the system has a steady state: none if it is stable as it is."""
        return 0.0 if self.stability.kind == "stable" else self.shift

    @cached_property
    def least_shift(self) -> float:
        """One that hides nothing of the step responses, unless the system needs more."""
        if self.stability.kind != "semi-stable":
            return self.resting_shift
        return settling_shift(self.system, self.solver, self.shift)

    @cached_property
    def own_ports(self) -> np.ndarray:
        own = own_ports(self.system.loads, self.system.C)
        return own & (np.arange(own.shape[1]) < self.system.terminal_inputs)

    def rest(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """The steady state under the constant forcing `rhs`."""
        resolvent = (
            self.resolvent
            if self.resting_shift == self.shift
            else Resolvent(self.system.A, self.solver)
        )
        return resolvent.at(0.0, rhs.shape[1], tolerance)(rhs)

    @cached_property
    def _steady_state(self) -> Future[np.ndarray]:
        pool = ThreadPoolExecutor(1)
        future = pool.submit(self.rest, self.system.B.sum(1, keepdims=True), 1e-8)
        pool.shutdown(wait=False)
        return future

    def begin_steady_state(self) -> None:
        """Begin to solve for it on another thread."""
        _ = self._steady_state

    @property
    def steady_state(self) -> np.ndarray:
        """Where the nodes settle when every input is 1."""
        return self._steady_state.result()[:, 0]

    @cached_property
    def steady_outputs(self) -> np.ndarray:
        return np.asarray(self.system.C @ self.steady_state)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether no row or column sum is positive, once the rows are weighted by capacity."""
        A = unfolded(self.system)
        return (
            self.system.E is not None
            or (is_dominant(A) and is_dominant(A.T))
            or is_symmetric(A, SYMMETRY)
        )

    @cached_property
    def importance(self) -> tuple[np.ndarray, np.ndarray]:
        """How strongly the inputs reach each node, and how strongly it reaches the outputs."""
        solve = self.resolvent.at(0.0, solves=2, tolerance=1e-9)
        sides = []
        for ports, transpose in ((self.system.B, False), (self.system.C.T, True)):
            found = np.maximum(solve(abs(ports).sum(1, keepdims=True), transpose)[:, 0], 0)
            if not found.all():
                # A node that is not reached must weigh something, in case all its cluster is so.
                # A faint input at every node does that, and keeps what it weights stable.
                everywhere = abs(solve(abs(self.resolvent.A.diagonal())[:, None], transpose)[:, 0])
                found += 1e-3 * (found / everywhere)[found > 0].min() * everywhere
            sides.append(found)
        return sides[0], sides[1]

    @cached_property
    def growth_rate(self) -> float:
        """The largest eigenvalue of the generator, for a system that is not stable."""
        return 0.0 if self.stability.kind != "growing" else growth_rate(self.system.A, self.solver)

    @cached_property
    def gain(self) -> np.ndarray:
        """G(0), without D."""
        A, B = self.system.A, self.system.B
        return self.system.C @ (self.rest(B, 1e-13) * reach(A, B))


def reach(A: sp.csr_array, B: np.ndarray) -> np.ndarray:
    """Where the response to each column of B can be nonzero. Elsewhere a solve leaves noise."""
    return np.stack([downstream(A, column != 0) for column in B.T], axis=1)


def as_generator(system: System) -> System:
    if not system.dt:
        return system
    result = copy.copy(system)
    result.A = -shifted(system.A, 1.0)
    return result


def stability_of(generator: System, solver: ShiftedSolver | str | None = None) -> Stability:
    A = generator.A
    return classify(A, solver) if is_metzler(A) else symmetric_stability(unfolded(generator))


def stabilising_shift(system: System, least: float) -> float:
    """A shift that makes a system stable, and is no further than it must be above `least`."""
    generator = as_generator(system)
    growing = least and stability_of(generator).kind == "growing"
    return least + (1.02 * growth_rate(generator.A) if growing else 0.0)


def analyze(
    system: System,
    shift: float | None = None,
    solver: ShiftedSolver | str | None = None,
    *,
    every_node: bool = False,
    admit: Callable[[System], System] = lambda system: system,
) -> ShiftedSystem:
    """Check the stability of a system whose signs have passed, and settle the shift."""
    system = admit(as_generator(system))
    stability = stability_of(system, solver)
    if stability.kind == "growing" and system.E is not None:
        raise InputError("the system grows, and with such an E jaxred takes only those that do not")
    if stability.kind != "stable" and not every_node and is_metzler(system.A):
        system, stability = _without_idle_modes(system, stability, solver)
    if stability.kind == "growing" and not shift:
        advice = shift_advice(system.A, solver)
        raise InputError(f"the system is unstable: its response grows. {advice}")
    time = Discrete() if system.dt else CONTINUOUS
    if shift is None:
        shift = 0.0 if stability.kind == "stable" else default_shift(system, solver)
    full = ShiftedSystem(system, stability, float(shift), solver, time)
    certain = stability.kind == "stable" or (
        shift and (system.E is not None or not is_metzler(system.A))
    )
    if not certain and (not shift or classify(full.resolvent.A, solver).kind != "stable"):
        raise InputError(
            f"the system is {stability.kind}, and a shift of {shift:g} does not make it stable. "
            + shift_advice(system.A, solver)
        )
    return full


def _without_idle_modes(
    system: System, stability: Stability, solver: ShiftedSolver | str | None
) -> tuple[System, Stability]:
    """With a leak at the nodes that play no part in the response, if it is they that linger.

    Otherwise their clusters would have to linger too, and could not follow the response.
    """
    A, idle = system.A, ~between_ports(system.wiring, system.B, system.C)
    lingering = idle if stability.kind == "growing" else idle & stability.critical
    if idle.all() or not lingering.any():
        return system, stability
    rates, parts, entries = abs(A.diagonal()[~idle]), strong_components(A), A.tocoo()
    inner = np.bincount(
        entries.row, entries.data * (parts[entries.row] == parts[entries.col]), len(idle)
    )
    slow = 1e-2 * (np.median(rates[rates > 0]) if rates.any() else abs(A).max() or 1.0)
    damped = copy.copy(system)
    damped.A = sp.csr_array(A - sp.diags_array(lingering * (np.maximum(inner, 0) + slow)))
    found = classify(damped.A, solver)
    if found.kind == stability.kind == "growing":
        return system, stability
    damped.notes += (
        "Some nodes do not settle, but lie on no path from an input to an output. They play no "
        "part in the response, so the model settles without them.",
    )
    return damped, found
