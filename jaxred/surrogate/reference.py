"""The surrogate that fits are measured against. It is made on first use, and may be refined."""

from functools import cached_property

import scipy.sparse as sp

from jaxred import limits
from jaxred.surrogate.compression import Compression, Surrogate
from jaxred.systems.model import Model
from jaxred.systems.shifted_system import ShiftedSystem

# States follow their clusters to some percent at best.
_STATE_TOLERANCE = 1e-4


class Reference:
    def __init__(self, full: ShiftedSystem, tolerance: float) -> None:
        self.full, self.tolerance = full, tolerance

    @cached_property
    def compression(self) -> Compression:
        system = self.full.system
        return Compression(
            self.full.resolvent, system.B, system.C, system.capacities, self.full.time
        )

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.compression.refine(self.tolerance)

    def refine(self, tolerance: float) -> bool:
        """Ask for a better surrogate, and say whether there was one."""
        finer = self.compression.refine(tolerance)
        if not finer.error < self.surrogate.error / 2:
            return False
        self.surrogate = finer
        return True

    @property
    def shortfall(self) -> str | None:
        """What to tell the user if the tolerance was not reached."""
        if self.surrogate.error <= 1.2 * self.tolerance:
            return None
        return (
            f"The surrogate could not reach the tolerance {self.tolerance:.1e}; "
            f"its estimated relative error is {self.surrogate.error:.1e}."
        )

    def of_states(self, readout: sp.csr_array) -> Surrogate:
        """A surrogate whose outputs are the clusters' own totals or averages."""
        full = self.full
        limits.check_shape("the clusters' readout", readout.shape, dense=True)
        compression = Compression(
            full.resolvent, full.system.B, readout.toarray(), full.system.capacities, full.time
        )
        return compression.refine(_STATE_TOLERANCE)

    def error_of(self, generator: Model) -> float:
        """The relative H2 error of a model of the unshifted system, found with no grid."""
        return self.surrogate.relative_error(self.full.to_problem(generator))
