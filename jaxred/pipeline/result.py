"""What `reduce` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxred.errors import InputError
from jaxred.methods.status import History, Status
from jaxred.pipeline.family import Family
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.floor import floor_at
from jaxred.surrogate.steps import Steps, measured_errors
from jaxred.systems.model import Model, off_diagonal, shift_model
from jaxred.systems.system import System
from jaxred.systems.time_domain import CONTINUOUS, Discrete


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reduced model with the record of how it was found. Every array is NumPy's.

    The models are of the system as given. The errors are of both shifted by `shift`.
    """

    model: Model  # the best iterate, as delivered
    last: Model
    initial: Model  # where this run began
    origin: Model  # the first start, of which a resumed run keeps the box and the edge floors
    D: np.ndarray
    pattern: Model  # masks of the entries that may be nonzero
    clusters: np.ndarray  # the state of each node, from 0; empty if the start had no clusters
    kept_nodes: np.ndarray  # the node behind each state of a Kron start; otherwise empty
    cluster_names: tuple[str, ...]
    node_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    method: str
    status: Status
    history: History
    relative_h2_error: float  # of `model`, D left out
    initial_relative_h2_error: float
    h2_norm: float
    surrogate_error: float  # an estimate of how far the errors above may be off
    surrogate: Model  # the dense stand-in for the full system, shifted
    surrogate_route: str
    shift: float
    structure: str | None
    keep_edges: float
    match_gain: bool
    constraint_violation: float
    notes: tuple[str, ...]
    dt: float | None = None  # the sampling time, in discrete time
    capacities: np.ndarray | None = None  # of a reciprocal model: diag(capacities) A is symmetric
    paired: bool = False  # whether output k belongs to input k
    loss: str = "h2"  # what was minimised
    window: tuple[float, float] | None = None  # the times that the step error covers
    step_error: float | None = None  # the worst, relative
    steady_state_error: float | None = None  # the worst, relative; None if there is no steady state
    # What the states can be read as. "totals", "averages" or "probabilities" of the clusters, at
    # all times; "steady averages", only once every input has long been 1; or "unrelated".
    states: str = "unrelated"
    track_states: float = 0.0  # the weight of the states in the fit
    state_error: float | None = None  # their relative H2 error, if they were tracked
    state_surrogate: Model | None = None  # like `surrogate`, with the clusters for outputs
    own_ports: Any = None  # a mask, by output and input: where an output is an input's own
    # The stand-in behind the errors in time, where `surrogate` has more shift than they allow.
    unshifted_surrogate: Model | None = None
    x0: Any = None  # the system's initial states in the model, as columns
    x0_error: float | None = None  # the worst relative H2 error of their free responses
    measured: Any = None  # the times and the values of a measured curve, as two rows
    # Of a parametric model. The errors above are then the worst over its ranges, and the models
    # and the surrogate are those of the point at which the loss is worst.
    family: Family | None = None

    @property
    def order(self) -> int:
        return len(self.model.A)

    @property
    def iterations(self) -> int:
        return len(self.history.error) - 1

    @property
    def peak_error_bound(self) -> float:
        """The paper's bound on max |y - yr| over time, for any input of unit energy."""
        return self.relative_h2_error * self.h2_norm

    @cached_property
    def error_floor(self) -> float:
        """A relative H2 error that no stable model of this order can get below."""
        with threadpool_limits(1, "blas"):
            return floor_at(surrogate_of(self), self.order)

    @cached_property
    def peak_gain_error(self) -> float | None:
        """The largest output error for inputs within [-1, 1]; None if there is no steady state."""
        if self.family is not None:
            return float(self.family.errors("peak_gain").max())
        if self.steady_state_error is None:
            return None
        with threadpool_limits(1, "blas"):
            error = steps_of(self).peak_gain_error(generator_of(self, self.model))
        if self.measured is None:
            return error
        # The smooth curve behind that figure misses the points too, and a step is such an input.
        missed = measured_errors(self.model, self.measured).ravel() * self.measured[1]
        return max(error, float(abs(missed).max()))

    @property
    def dropped_edges(self) -> list[tuple[int, int]]:
        """The allowed arcs that the fit drove to zero, as (source, target) states."""
        targets, sources = np.nonzero(off_diagonal(self.pattern.A & (self.model.A == 0)))
        return sorted(zip(sources.tolist(), targets.tolist(), strict=True))

    def at(self, /, **values: Any) -> Model:
        """The model at these values of its parameters. It runs under jit, vmap and grad.

        A value outside its range is refused, or if it is traced gives NaN.
        """
        if self.family is not None:
            return self.model._replace(A=self.family.matrix(values))
        if values:
            raise InputError("this model has no parameters")
        return self.model

    def check_ports(self, system: System) -> None:
        """Refuse a system that this cannot be a model of."""
        if (system.D.shape, system.dt) != (self.D.shape, self.dt):
            raise InputError(
                f"the result has (outputs, inputs) = {self.D.shape} and dt = {self.dt}, but the "
                f"system has {system.D.shape} and {system.dt}"
            )

    def __repr__(self) -> str:
        return (
            f"Result(order={self.order}, relative_h2_error={self.relative_h2_error:.3g}, "
            f"method={self.method!r}, status={self.status.label!r})"
        )


def generator_of(result: Result, model: Model) -> Model:
    return (Discrete() if result.dt else CONTINUOUS).generator(model)


def surrogate_of(result: Result) -> Surrogate:
    time = (Discrete() if result.dt else CONTINUOUS).shifted(result.shift)
    generator = time.generator(result.surrogate)
    return Surrogate(generator, result.surrogate_error, result.surrogate_route, time)


def steps_of(result: Result) -> Steps:
    """The step responses of the full system, as it was given."""
    system = shift_model(surrogate_of(result).model, -result.shift)
    if result.unshifted_surrogate is not None:
        system = generator_of(result, result.unshifted_surrogate)
    return Steps(system, result.shift, result.own_ports, result.dt)
