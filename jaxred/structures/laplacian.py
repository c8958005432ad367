"""Zero row sums or zero column sums, with the long-run value held."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxred.errors import InputError
from jaxred.start.aggregation import Start, aggregate
from jaxred.start.labels import Partition
from jaxred.structures.cascade import with_cascade
from jaxred.structures.chart import Chart, Rows
from jaxred.structures.equalities import LongRun
from jaxred.structures.family import Family, Scales
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import Structure
from jaxred.systems.laplacians import (
    as_laplacian,
    as_laplacian_system,
    closed_states,
    long_run_value,
    pinned_rates,
)
from jaxred.systems.model import Model, dual, off_diagonal, shift_model
from jaxred.systems.system import System


@dataclass(frozen=True)
class Laplacian(Positive):
    name: ClassVar[str | None] = "laplacian"
    kinds: ClassVar[tuple[str, ...]] = ("consensus", "flow")

    @classmethod
    def admit(cls, system: System) -> System:
        return as_laplacian_system(system, cls.kinds)[0]

    @cached_property
    def kind(self) -> str:
        return as_laplacian_system(self.full.system, self.kinds)[1]

    def aggregate(self, partition: Partition) -> Start:
        return self.settle(aggregate(self.full.system, partition, totals=self.kind == "flow"))

    def settle(self, start: Start) -> Start:
        model = self.repaired(start, start.model)
        return start._replace(model=model, critical=closed_states(start.pattern.A, self.kind))

    def adopt(self, model: Model, like: Start | None) -> Start:
        start = Family.adopt(self, model, like)
        if abs(model.A - as_laplacian(model.A, self.kind)).max() > 1e-9 * abs(model.A).max():
            raise InputError(
                f"with structure {self.name!r}, the starting model must be a Laplacian too"
            )
        return start._replace(critical=closed_states(start.pattern.A, self.kind))

    def structure(self, start: Start, begin: Model, scales: Scales) -> Structure:
        flow, shift = self.kind == "flow", self.full.shift
        model, pattern = (dual(x) if flow else x for x in (start.model, start.pattern))
        r = len(model.A)
        nowhere, pins = np.zeros(r, bool), pinned_rates(model.A, start.critical)
        rows = Rows(off_diagonal(pattern.A), np.full(r, shift), nowhere, nowhere, pins)
        layout = self.layout(shift_model(model, shift), rows, scales)
        target = self.long_run_value.T if flow else self.long_run_value
        # Rows and columns too faint to matter are raised as a whole, which keeps the rank.
        for axis in (0, 1):
            size = target.max(axis, keepdims=True)
            target = target / np.where(size > 0, size, 1) * np.maximum(size, 1e-11 * target.max())
        chart = Chart(
            layout,
            *layout.weights(pattern),
            np.ones(r),
            LongRun(target, np.float64(shift), pins) if self.enforced else None,
            transposed=flow,
            fixed_units=True,
            label=str(self.name),
        )
        return with_cascade(chart, scales.grid, scales.surrogate.model, start.pattern)

    def repaired(self, start: Start, model: Model) -> Model:
        return model._replace(A=as_laplacian(model.A, self.kind))

    @property
    def reads_steady_state(self) -> bool:
        return False

    def in_cluster_units(self, start: Start, model: Model) -> Model:
        """Zero sums leave one common factor. It is set so that agreement reads the same."""
        system = self.full.system
        ratio = model.C.sum() / system.C.sum()
        if self.kind == "flow":
            ratio = system.B.sum() / model.B.sum()
        return Model(model.A, model.B * ratio, model.C / ratio)

    def pruned(self, start: Start, model: Model, edges: np.ndarray) -> Model | None:
        if self.keep_edges:
            return None
        return self.repaired(start, model._replace(A=np.where(edges, 0, model.A)))

    @property
    def equality(self) -> str | None:
        return "long-run value"

    @cached_property
    def long_run_value(self) -> np.ndarray:
        system = self.full.system
        return long_run_value(Model(system.A, system.B, system.C), self.kind, self.full.solver)

    def compared(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return self.long_run_value, long_run_value(model, self.kind)
