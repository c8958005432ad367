"""What the pipeline sees of a distributed system: a node for each cluster, with true responses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxred.distributed.service import Aggregate
from jaxred.distributed.system import DistributedSystem
from jaxred.linalg.stability import Stability
from jaxred.start.ordering import Numbering
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System


class _Clusters(System):
    is_paired = False  # ports that share a cluster need not share a node


@dataclass(frozen=True)
class _StandIn(ShiftedSystem):
    steady_state: Any = None
    steady_outputs: Any = None
    gain: Any = None
    own_ports: Any = None
    is_balanced: Any = True  # so that no other aggregation is tried


def stand_in(
    system: DistributedSystem, found: Aggregate, gain: np.ndarray, paired: bool, own: np.ndarray
) -> ShiftedSystem:
    names = {"input_names": system.input_names, "output_names": system.output_names}
    small = _Clusters(*found.totals, E=found.capacities, **names)
    small.is_paired, small.has_mass = paired, system.capacities is not None
    stable = Stability("stable", np.zeros(small.nodes, bool))
    known: dict[str, Any] = {
        "steady_state": found.steady_averages,
        "steady_outputs": gain.sum(1),
        "gain": gain,
    }
    return _StandIn(small, stable, 0.0, None, own_ports=own, **known)


@dataclass(frozen=True)
class RemoteNumbering(Numbering):
    states: Callable[[], np.ndarray | None]  # the stand-in's node for each true one

    def outward(self, values: np.ndarray) -> np.ndarray:
        states = self.states()
        return np.zeros(0, int) if states is None else values.astype(np.int16)[states]
