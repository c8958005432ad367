"""To and from the objects of python-control, pyMOR, scipy.signal and networkx."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, import_extra
from jaxred.pipeline.result import Result
from jaxred.systems.model import Model, as_numpy, off_diagonal
from jaxred.systems.system import System

Linear = System | Model | Result


def _matrices(system: Linear, *, dense: bool) -> tuple[Any, ...]:
    """Copies of A, B, C and D."""
    if isinstance(system, System):
        if dense:
            limits.check_shape("A", system.A.shape, dense=True)
        A = system.A.toarray() if dense else sp.csc_matrix(system.A)
        return A, system.B.copy(), system.C.copy(), system.D.copy()
    if isinstance(system, Result):
        return *as_numpy(system.model), system.D.copy()
    A, B, C = as_numpy(system)
    return A, B, C, np.zeros((len(C), B.shape[1]))


def _require_continuous(sampling_time: Any) -> None:
    if sampling_time:
        raise InputError("the system is discrete-time, and jaxred reduces continuous-time ones")


def _from_state_space(system: Any, **names: Any) -> System:
    if not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(
            f"expected a StateSpace, not {type(system).__name__}: a transfer function has no wiring"
        )
    _require_continuous(system.dt)
    return System(system.A, system.B, system.C, system.D, **names)


def to_scipy(system: Linear) -> Any:
    """A `scipy.signal.StateSpace`."""
    from scipy.signal import StateSpace

    return StateSpace(*_matrices(system, dense=True))


def from_scipy(system: Any) -> System:
    """From a continuous-time `scipy.signal.StateSpace`."""
    return _from_state_space(system)


def to_control(system: Linear) -> Any:
    """A python-control `StateSpace`."""
    return import_extra("control", "control").ss(*_matrices(system, dense=True))


def from_control(system: Any) -> System:
    """From a continuous-time python-control `StateSpace`, with the names of its signals."""
    labels = {"node_names": "state", "input_names": "input", "output_names": "output"}
    names = {ours: getattr(system, f"{theirs}_labels", None) for ours, theirs in labels.items()}
    return _from_state_space(system, **names)


def to_pymor(system: Linear) -> Any:
    """A pyMOR `LTIModel`. A full system stays sparse."""
    iosys = import_extra("pymor.models.iosys", "pymor")
    return iosys.LTIModel.from_matrices(*_matrices(system, dense=False))


def from_pymor(model: Any) -> System:
    """From a continuous-time pyMOR `LTIModel` whose E, if it has one, is diagonal."""
    if not hasattr(model, "to_abcde_matrices") or model.parametric:
        raise InputError("expected a pyMOR LTIModel without parameters")
    _require_continuous(model.sampling_time)
    return System(*model.to_abcde_matrices())


def cluster_members(result: Result) -> list[list[Any]]:
    """The nodes of each state, by name, or by number from 0 if they have none."""
    members: list[list[Any]] = [[] for _ in range(result.order)]
    for node, state in enumerate(result.clusters.tolist()):
        members[state].append(result.node_names[node] if result.node_names else node)
    return members


def to_networkx(result: Result) -> Any:
    """The reduced network as a DiGraph. The arc j -> i has the weight A[i, j].

    Nodes are the states, with `label`, `members`, `size`, `diagonal`, and their rows of `B` and
    columns of `C`.
    """
    import networkx as nx

    A, B, C = result.model
    members = cluster_members(result)
    graph = nx.DiGraph()
    for i, label in enumerate(result.cluster_names):
        graph.add_node(
            i,
            label=label,
            members=members[i],
            size=len(members[i]),
            diagonal=float(A[i, i]),
            B=B[i].tolist(),
            C=C[:, i].tolist(),
        )
    for i, j in np.argwhere(off_diagonal(A)).tolist():
        graph.add_edge(j, i, weight=float(A[i, j]))
    return graph
