"""The class of models for a Markov chain: smaller chains, whose probabilities sum to one."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxred.errors import InputError
from jaxred.start.aggregation import Start
from jaxred.structures.chart import Layout, Rows
from jaxred.structures.laplacian import Laplacian
from jaxred.structures.model_class import Scales
from jaxred.systems.model import Model
from jaxred.systems.system import System
from jaxred.trees import replace


@dataclass(frozen=True)
class Stochastic(Laplacian):
    """A flow Laplacian in which each column of B also keeps its sum, the initial probability."""

    name: ClassVar[str | None] = "stochastic"
    kinds: ClassVar[tuple[str, ...]] = ("flow",)
    totals: ClassVar[str] = "probabilities"

    @classmethod
    def admit(cls, system: System) -> System:
        try:
            return super().admit(system)
        except InputError as error:
            total = "one" if system.dt else "zero"
            raise InputError(
                f"structure 'stochastic' needs each column of A to sum to {total}. For a chain "
                "that is written by rows, give --chain rows, or transpose it"
            ) from error

    def adopt(self, model: Model, like: Start | None) -> Start:
        if not np.allclose(model.B.sum(0), self.full.system.B.sum(0), rtol=1e-9, atol=0):
            raise InputError(
                "each column of the starting model's B must sum to that of the chain's"
            )
        return super().adopt(model, like)

    def layout(self, model: Model, rows: Rows, scales: Scales) -> Layout:
        layout = super().layout(model, rows, scales)
        # The chart is of the dual, so the columns of B are its rows of C.
        return layout if self.tracked else replace(layout, output_totals=model.C.sum(1))

    def in_cluster_units(self, start: Start, model: Model) -> Model:
        return model
