"""The class of models for a flow network whose states are tracked as the clusters' totals.

It is chosen, with no flag, when `track_states` meets a system for which `is_flow` holds. What
enters each cluster and what leaks from it are held, so only the flows between clusters and the
outputs are fitted, and no mass is made or lost on the way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxred.errors import InputError
from jaxred.linalg.stability import is_dominant
from jaxred.start.aggregation import Start
from jaxred.structures.equalities import Equality
from jaxred.structures.laplacian import Laplacian
from jaxred.structures.model_class import ModelClass
from jaxred.systems.model import Model, shift_model
from jaxred.systems.shifted_system import as_generator
from jaxred.systems.system import System
from jaxred.trees import replace


def is_flow(system: System) -> bool:
    """Whether a system's states are amounts that no node creates: no column sum is positive."""
    plain = system.capacities is None and system.E is None
    return plain and system.is_positive and is_dominant(as_generator(system).A.T)


@dataclass(frozen=True)
class Conserving(Laplacian):
    """A flow Laplacian with fixed leaks. It holds the gain, if asked, and no long-run value."""

    name: ClassVar[str | None] = None

    @classmethod
    def admit(cls, system: System) -> System:
        return system

    @cached_property
    def kind(self) -> str:
        return "flow"

    def leaks(self, start: Start) -> np.ndarray:
        """Minus the column sums of the start, in which each node counts by how much it holds."""
        A = start.model.A
        return np.where(-A.sum(0) > -1e-13 * np.diag(A), -A.sum(0), 0.0)

    def adopt(self, model: Model, like: Start | None) -> Start:
        if (model.A.sum(0) > 1e-9 * abs(model.A).max()).any():
            raise InputError("to track totals, no column of the starting model may create mass")
        return self.settle(ModelClass.adopt(self, model, like))

    def held(self, start: Start, pins: np.ndarray) -> Equality | None:
        gain = self.gain_equality(shift_model(start.model, self.full.shift))
        return gain and replace(gain, target=gain.target.T)

    invariant = ModelClass.invariant
