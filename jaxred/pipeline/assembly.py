"""From a system and its options to the problem that a method works on."""

from typing import Any, cast

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.h2 import QuadratureH2
from jaxred.losses.tracking import tracking
from jaxred.methods.problem import Problem
from jaxred.pipeline.options import Options
from jaxred.pipeline.starts import Starts
from jaxred.start.aggregation import Start
from jaxred.start.labels import partition_from
from jaxred.start.ordering import Numbering
from jaxred.structures.choice import family_for
from jaxred.structures.family import Family, Scales
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.quadrature import REACH, build_grid
from jaxred.surrogate.reference import Reference
from jaxred.systems.model import Model, part_roots
from jaxred.systems.numbering import canonical_order, renumbered
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System
from jaxred.trees import replace

# Most problems need no more frequencies than this, and so share their compiled programs.
_SHARED_GRID = 64


class Assembler:
    """What every fit of one system shares."""

    def __init__(
        self, options: Options, numbering: Numbering, family: Family, reference: Reference
    ) -> None:
        self.options, self.numbering, self.family = options, numbering, family
        self.full, self.reference = family.full, reference
        self._of_states: tuple[Any, Any] = None, None
        self.starts = Starts(family, reference, options, numbering)

    @staticmethod
    def of(system: System, options: Options, *, canonical: bool = False) -> "Assembler":
        """Check a system. With `canonical`, nodes and states are put in an order of our own."""
        system = require_positive(system)
        labels = options.labels(system)
        partition = None if labels is None else partition_from(labels, system)
        order = canonical_order(system, partition and partition.states) if canonical else None
        nodes = np.arange(system.nodes) if order is None else order
        family = family_for(
            system if order is None else renumbered(system, order),
            options.structure,
            options.shift,
            options.solver,
            keep_edges=float(options.keep_edges or 0),
            match_gain=bool(options.match_gain),
            tracked=bool(options.track_states),
        )
        numbering = Numbering(system, partition, nodes, canonical)
        return Assembler(options, numbering, family, Reference(family.full, options.tolerance))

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
        grid = build_grid(
            surrogate, poles, slowest, fastest, max(frequencies, _SHARED_GRID * compiled)
        )
        structure = family.structure(
            start, begin, Scales(surrogate, grid, slowest, fastest, compiled)
        )
        objective = QuadratureH2.of(surrogate, grid, full.system)
        if compiled:
            objective = self._differentiable(objective)
        norm, shift = np.float64(surrogate.norm), np.float64(full.shift)
        problem = Problem(objective, first, start.pattern, norm, shift, structure)
        loss = self.options.loss.bind(problem)
        if family.tracked:
            weight = float(self.options.track_states or 0)
            loss = tracking(loss, objective, self.of_states(start), grid, weight)
        return problem.with_loss(loss)

    def of_states(self, start: Start) -> Surrogate:
        """The surrogate of what the states should be. That of the latest start is kept."""
        if start.readout is None:
            raise InputError("states can follow clusters only if there are some; give --clusters")
        if self._of_states[0] is not start:
            self._of_states = start, self.reference.of_states(start.readout)
        return cast(Surrogate, self._of_states[1])

    def _differentiable(self, quadrature: QuadratureH2) -> QuadratureH2:
        from jaxred.losses.gramians import surrogate_objective

        if self.options.exact:
            return replace(exact_objective_of(self.full), norm=quadrature.norm)
        return surrogate_objective(quadrature)


def exact_objective_of(full: ShiftedSystem) -> Any:
    from jaxred.losses.gramians import exact_objective

    if full.system.dt or full.system.E is not None or not full.system.is_positive:
        raise InputError(
            "the exact route is the paper's: for a positive system in continuous time, whose nodes "
            "all have a capacity. Leave out --exact (exact=)"
        )
    return exact_objective(full.resolvent, full.system.B, full.system.C)
