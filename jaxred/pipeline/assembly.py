"""From a system and its options to the problem that a method works on."""

from typing import Any

import numpy as np

from jaxred.losses.h2 import QuadratureH2
from jaxred.methods.problem import Problem
from jaxred.pipeline.options import Options
from jaxred.pipeline.starts import Starts
from jaxred.start.aggregation import Start
from jaxred.structures.choice import family_for
from jaxred.structures.family import Family, Scales
from jaxred.surrogate.quadrature import REACH, build_grid
from jaxred.surrogate.reference import Reference
from jaxred.systems.model import Model, part_roots
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System
from jaxred.trees import replace


class Assembler:
    """Checks a system, and keeps what every fit of it shares."""

    def __init__(self, system: System, options: Options) -> None:
        self.options = options
        self.family = family_for(
            system,
            options.structure,
            options.shift,
            options.solver,
            keep_edges=float(options.keep_edges or 0),
            match_gain=bool(options.match_gain),
        )
        self.full = self.family.full
        self.reference = Reference(self.full, options.tolerance)
        self.starts = Starts(self.family, self.reference, options)

    def problem(
        self, family: Family, start: Start, begin: Model, *, compiled: bool, frequencies: int = 0
    ) -> Problem:
        """The problem of the shifted system, on a grid of at least so many frequencies.

        Unless it is to be `compiled`, it holds NumPy's arrays and never loads JAX.
        """
        full, surrogate = self.full, self.reference.surrogate
        first = full.to_problem(begin)
        poles = np.linalg.eigvals(full.time.equivalent(first).A)
        known = np.diag(surrogate.form.A)
        top = max(part_roots(x.A).max() for x in (begin, start.model)) - full.shift
        slowest = min(-known.real.max(), -top * full.time.step) / REACH
        fastest = max(abs(known).max(), abs(np.diag(begin.A) - full.shift).max()) * REACH
        grid = build_grid(surrogate, poles, slowest, fastest, frequencies)
        structure = family.structure(
            start, begin, Scales(surrogate, grid, slowest, fastest, compiled)
        )
        objective = QuadratureH2.of(surrogate, grid)
        if compiled:
            objective = self._differentiable(objective)
        norm, shift = np.float64(surrogate.norm), np.float64(full.shift)
        problem = Problem(objective, first, start.pattern, norm, shift, structure)
        return problem.with_loss(self.options.loss)

    def _differentiable(self, quadrature: QuadratureH2) -> QuadratureH2:
        from jaxred.losses.gramians import surrogate_objective

        if self.options.exact:
            return replace(exact_objective_of(self.full), norm=quadrature.norm)
        return surrogate_objective(quadrature)


def exact_objective_of(full: ShiftedSystem) -> Any:
    from jaxred.losses.gramians import exact_objective

    return exact_objective(full.resolvent, full.system.B, full.system.C)
