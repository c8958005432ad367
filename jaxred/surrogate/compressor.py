"""The `Target` of a whole system. Each surrogate is made on first use, and may be refined."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.surrogate.compression import FINEST_TOLERANCE, Compression, Surrogate
from jaxred.surrogate.norms import h2_norm
from jaxred.surrogate.step_responses import Ports, StepResponses
from jaxred.surrogate.target import SURROGATE_SHARE
from jaxred.systems.model import Model, gain_of, shift_model
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.typing import AnyArray

# States follow their clusters to some percent at best.
_STATE_TOLERANCE = 1e-4
# A port that its unit alone makes this much weaker would be lost in the surrogate's error.
_LOST_TO_UNITS = 1e3
# Up to this many nodes the gain is always solved for. Above it, one solve tests the surrogate's.
_SOLVED_NODES = 20_000
# The surrogate's gain stands if that test agrees with it to this share.
_GAIN_AGREEMENT = 1e-6


class Compressor:
    """The `Target` of a whole system.

    One surrogate usually serves for every error. The step responses get another if the shift is
    larger than the system needs, or if some port's unit makes it too weak for the first to resolve.

    Args:
        tolerance: the relative H2 error that each surrogate may have at first.
    """

    def __init__(self, system: ShiftedSystem, tolerance: float) -> None:
        self.system, self.tolerance = system, tolerance

    @property
    def shift(self) -> float:
        return self.system.shift

    @property
    def is_positive(self) -> bool:
        return self.system.system.is_positive

    def compression_with(self, B: np.ndarray, C: np.ndarray) -> Compression:
        """A new compression of the system's A, with these ports."""
        full = self.system
        return Compression(full.resolvent, B, C, full.system.capacities, full.time)

    @cached_property
    def compression(self) -> Compression:
        return self.compression_with(self.system.system.B, self.system.system.C)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.compression.refine(self.tolerance)

    @cached_property
    def ports(self) -> Ports:
        return ports_of(self.system)

    def weighted_surrogate(self, inputs: np.ndarray, outputs: np.ndarray) -> Surrogate:
        """A surrogate with the columns of B times `inputs`, and the rows of C times `outputs`."""
        system = self.system.system
        return self.compression_with(system.B * inputs, system.C * outputs).refine(self.tolerance)

    @cached_property
    def _with_weak_ports(self) -> Model | None:
        """A generator that also resolves the ports with tiny units; None if there are none.

        The H2 norm all but ignores such a port, but its relative errors count like any other's.
        """
        form = self.surrogate.form
        output_units, input_units = self.ports.output_units, self.ports.input_units

        def weights(units: AnyArray, without_units: Model) -> np.ndarray:
            """For each port, the factor of at least 1 that brings its unit up to the usual one."""
            uneven = units.max() > _LOST_TO_UNITS * units.min()
            usual_unit = self.surrogate.norm / h2_norm(without_units) if uneven else 0.0
            return np.maximum(usual_unit / np.asarray(units), 1)

        inputs = weights(input_units, form._replace(B=form.B / input_units))
        outputs = weights(output_units, form._replace(C=form.C / output_units))
        if max(inputs.max(), outputs.max()) < _LOST_TO_UNITS:
            return None
        A, B, C = self.weighted_surrogate(inputs, outputs).model
        return Model(A, B / inputs, C / outputs)

    @cached_property
    def _least_shifted(self) -> "Compressor":
        """The target with the least shift that the system needs, since a shift hides late times."""
        least = self.system.least_shift
        if least == self.shift:
            return self
        return Compressor(replace(self.system, shift=least), self.tolerance)

    @property
    def step_responses(self) -> StepResponses:
        source = self._least_shifted
        generator = shift_model(source._with_weak_ports or source.surrogate.model, -source.shift)
        return StepResponses(generator, np.float64(source.shift), self.ports, self.system.system.dt)

    @cached_property
    def gain(self) -> np.ndarray | None:
        """The steady-state gain, or None if the system has none.

        The surrogate's cannot be trusted, since a slow mode can hold little of the H2 norm and much
        of the gain. So the gain is solved for, unless the system is large and one solve with all
        inputs at 1 confirms the surrogate's.
        """
        full = self.system
        if full.stability.kind != "stable":
            return None
        if full.system.nodes > _SOLVED_NODES:
            gain = gain_of(self.step_responses.system)
            slack = _GAIN_AGREEMENT * abs(full.steady_outputs)
            if (abs(gain.sum(1) - full.steady_outputs) <= slack).all():
                return gain
        return full.gain

    def refine_for(self, error: float) -> bool:
        if self.surrogate.error <= SURROGATE_SHARE * error:
            return False
        finer = self.compression.refine(max(SURROGATE_SHARE * error / 2, FINEST_TOLERANCE))
        if not finer.error < self.surrogate.error / 2:
            return False
        self.surrogate = finer
        return True

    def shortfall(self) -> list[str]:
        """What to tell the user if the tolerance was not reached."""
        if self.surrogate.error <= 1.2 * self.tolerance:
            return []
        return [
            f"The surrogate could not reach the tolerance {self.tolerance:.1e}; "
            f"its estimated relative error is {self.surrogate.error:.1e}."
        ]

    def of_states(self, readout: sp.csr_array) -> Surrogate:
        """A surrogate whose outputs are the clusters' own totals or averages."""
        limits.check_shape("the clusters' readout", readout.shape, dense=True)
        compression = self.compression_with(self.system.system.B, readout.toarray())
        return compression.refine(_STATE_TOLERANCE)


def ports_of(full: ShiftedSystem) -> Ports:
    """Which outputs of a system are an input's own, and the unit of each port."""
    return Ports.of(full.own_ports, abs(full.system.C).sum(1), abs(full.system.loads).sum(0))
