"""A class of models, such as RC networks: the host's work for it, before a fit and after.

Here models are generators for the system as given, in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxred.errors import InputError
from jaxred.start.aggregation import Start, aggregate, unchecked_start
from jaxred.start.labels import Partition
from jaxred.structures.protocol import Structure
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.quadrature import Grid
from jaxred.systems.model import Model, gain_of, part_roots
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System

# How closely a gain or a long-run value must match to be called exact.
EXACT = 1e-9


class Scales(NamedTuple):
    """What a structure may read of the problem that it is built for."""

    surrogate: Surrogate
    grid: Grid
    slowest: float  # the range of rates that the grid can see
    fastest: float
    padded: bool  # whether it will be compiled, so that sizes should be shared
    resumed: bool = False  # whether the fit goes on from a model, and so needs no other starts


class Reading(NamedTuple):
    """How a delivered model can be read. The fields are as in a `Result`."""

    states: str
    capacities: np.ndarray | None = None
    notes: tuple[str, ...] = ()


class Invariant(NamedTuple):
    """A matrix that the model must share with the system."""

    name: str
    wanted: np.ndarray
    of: Callable[[Model], np.ndarray]


@dataclass(frozen=True)
class ModelClass:
    full: ShiftedSystem
    keep_edges: float = 0.0
    match_gain: bool = False
    tracked: bool = False  # whether the states are to follow their clusters
    # False once a fit has failed to hold the invariant, which then only costs accuracy.
    enforced: bool = True

    name: ClassVar[str | None] = None
    # Whether nodes count even if they lie on no path from an input to an output.
    sees_every_node: ClassVar[bool] = False
    # Whether each source and each sensor needs a cluster of its own.
    has_terminals: ClassVar[bool] = False

    @classmethod
    def admit(cls, system: System) -> System:
        """Refuse a system that cannot have this structure, and mend its rounding."""
        return system

    def features(self, features: np.ndarray) -> np.ndarray:
        """What clusters are chosen by, with whatever this class needs kept apart."""
        return features

    def own_starts(self, order: int) -> list[Start]:
        """Starts of this order that come from no clustering."""
        return []

    def aggregate(self, partition: Partition) -> Start:
        return self.settle(aggregate(self.full.system, partition))

    def settle(self, start: Start) -> Start:
        """Make a start of our own feasible."""
        raise NotImplementedError

    def adopt(self, model: Model, like: Start | None) -> Start:
        """A start from the user's model, with the clusters and the pattern of `like` if given."""
        full, top = self.full, part_roots(model.A).max()
        if not top < (0.0 if full.stability.kind == "stable" else full.shift):
            shown = top + full.given_time.discrete
            raise InputError(f"the starting model is not stable: it has the eigenvalue {shown:.3g}")
        return unchecked_start(model) if like is None else like._replace(model=model, notes=())

    def structure(self, start: Start, begin: Model, scales: Scales) -> Structure:
        """The feasible set of the shifted problem. A resumed run begins away from its start."""
        raise NotImplementedError

    def repaired(self, start: Start, model: Model) -> Model:
        """A fitted model, with what the shift or rounding has disturbed put right."""
        return model

    def in_cluster_units(self, start: Start, model: Model) -> Model:
        return model

    def pruned(self, start: Start, model: Model, edges: np.ndarray) -> Model | None:
        """The model without the edges of a mask; None if this structure must keep them."""
        return None

    @property
    def invariant(self) -> Invariant | None:
        return Invariant("steady-state gain", self.full.gain, gain_of) if self.match_gain else None

    def second_start(self, start: Start) -> Start | None:
        """One from which the invariant may be held, after a fit from this one could not hold it."""
        return None

    def reading(self, start: Start, model: Model, rescaled: bool) -> Reading:
        """`rescaled` says whether the model is `in_cluster_units`."""
        return Reading("averages" if self.tracked else "unrelated")


def mismatch(model_class: ModelClass, model: Model) -> float:
    """How far the model is from the invariant, relative to the system's value."""
    if (invariant := model_class.invariant) is None:
        return 0.0
    scale = abs(invariant.wanted).max() or abs(model.C).max() * abs(model.B).max()
    return float(abs(invariant.of(model) - invariant.wanted).max() / scale)
