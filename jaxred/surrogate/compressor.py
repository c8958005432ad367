"""The surrogates that fits are measured against. Each is made on first use, and may be refined."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.surrogate.compression import FINEST_TOLERANCE, Compression, Surrogate
from jaxred.surrogate.steps import Steps
from jaxred.systems.model import Model, shift_model
from jaxred.systems.shifted_system import ShiftedSystem

# States follow their clusters to some percent at best.
_STATE_TOLERANCE = 1e-4
# The surrogate's error adds to the reported one at worst in full, so this keeps that within 2%.
_SHARE = 0.02


class Compressor:
    def __init__(self, system: ShiftedSystem, tolerance: float) -> None:
        self.system, self.tolerance = system, tolerance

    def _compression_of(self, C: np.ndarray) -> Compression:
        full = self.system
        return Compression(full.resolvent, full.system.B, C, full.system.capacities, full.time)

    @cached_property
    def compression(self) -> Compression:
        return self._compression_of(self.system.system.C)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.compression.refine(self.tolerance)

    @cached_property
    def _least_shifted(self) -> "Compressor":
        """A shift hides what happens late, so one that the system does not need is undone."""
        least = self.system.least_shift
        if least == self.system.shift:
            return self
        return Compressor(replace(self.system, shift=least), self.tolerance)

    @property
    def steps(self) -> Steps:
        full, surrogate = self._least_shifted.system, self._least_shifted.surrogate
        generator, shift = shift_model(surrogate.model, -full.shift), np.float64(full.shift)
        return Steps(generator, shift, self.system.own_ports, full.system.dt)

    def refine_for(self, error: float) -> bool:
        """Get a surrogate fine enough to tell this error, and say whether it is a new one."""
        if self.surrogate.error <= _SHARE * error:
            return False
        finer = self.compression.refine(max(_SHARE * error / 2, FINEST_TOLERANCE))
        if not finer.error < self.surrogate.error / 2:
            return False
        self.surrogate = finer
        return True

    def release(self) -> None:
        """Keep only the surrogate. A finer one must then be made from the beginning."""
        _ = self.surrogate
        vars(self).pop("compression", None)
        self.system.resolvent.release()

    def doubts(self, error: float = 0.0) -> list[str]:
        """What to tell the user if the tolerance was not reached, or an error is not certain."""
        own = self.surrogate.error
        shortfall = (
            f"The surrogate could not reach the tolerance {self.tolerance:.1e}; "
            f"its estimated relative error is {own:.1e}."
        )
        uncertain = f"The reported error is uncertain by about {own:.1e}."
        return [shortfall] * (own > 1.2 * self.tolerance) + [uncertain] * (own > _SHARE * error > 0)

    def of_states(self, readout: sp.csr_array) -> Surrogate:
        """A surrogate whose outputs are the clusters' own totals or averages."""
        limits.check_shape("the clusters' readout", readout.shape, dense=True)
        return self._compression_of(readout.toarray()).refine(_STATE_TOLERANCE)

    def error_of(self, generator: Model) -> float:
        """The relative H2 error of a model of the unshifted system, found with no grid."""
        return self.surrogate.relative_error(self.system.to_problem(generator))
