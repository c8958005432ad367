"""To and from the objects of python-control, pyMOR, scipy.signal and networkx."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, import_extra, listing
from jaxred.linalg.pencil import folded
from jaxred.pipeline.result import Result
from jaxred.systems.finite_elements import check_pencil, without_held_nodes
from jaxred.systems.model import Model, as_numpy, off_diagonal
from jaxred.systems.parametric import ParametricSystem
from jaxred.systems.system import System

Linear = System | Model | Result


def _matrices(system: Linear, *, dense: bool) -> tuple[Any, ...]:
    """Copies of A, B, C and D. A dense form has E folded in."""
    if isinstance(system, Result):
        return *as_numpy(system.at()), system.D.copy()
    if isinstance(system, ParametricSystem):
        raise InputError("this takes one point of a parametric system, as from its method at")
    if not isinstance(system, System):
        A, B, C = as_numpy(system)
        return A, B, C, np.zeros((len(C), B.shape[1]))
    if not dense:
        return sp.csc_matrix(system.A), system.B.copy(), system.C.copy(), system.D.copy()
    system = without_held_nodes(system)
    limits.check_shape("A", system.A.shape, dense=True)
    A, B, C = system.A.toarray(), system.B.copy(), system.C.copy()
    if system.E is not None:
        check_pencil(system)
        A, B, C = folded(A, system.E.toarray(), B, C)
    return A, B, C, system.D.copy()


def _from_state_space(system: Any, **names: Any) -> System:
    if not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(
            f"expected a StateSpace, not {type(system).__name__}: a transfer function has no wiring"
        )
    return System(system.A, system.B, system.C, system.D, dt=system.dt, **names)


def to_scipy(system: Linear) -> Any:
    """A `scipy.signal.StateSpace`, from a `System`, a `Result` or a continuous-time `Model`."""
    from scipy.signal import StateSpace

    dt = getattr(system, "dt", None)
    return StateSpace(*_matrices(system, dense=True), **({"dt": dt} if dt else {}))


def from_scipy(system: Any) -> System:
    """From a `scipy.signal.StateSpace`."""
    return _from_state_space(system)


def to_control(system: Linear) -> Any:
    """A python-control `StateSpace`, from a `System`, a `Result` or a continuous-time `Model`."""
    control = import_extra("control", "control")
    return control.ss(*_matrices(system, dense=True), dt=getattr(system, "dt", None) or 0)


def from_control(system: Any) -> System:
    """From a python-control `StateSpace`, with the names of its signals."""
    labels = {"node_names": "state", "input_names": "input", "output_names": "output"}
    names = {ours: getattr(system, f"{theirs}_labels", None) for ours, theirs in labels.items()}
    return _from_state_space(system, **names)


def to_pymor(system: Linear) -> Any:
    """A pyMOR `LTIModel`, from a `System`, which stays sparse, a `Result` or a `Model`."""
    iosys, E = import_extra("pymor.models.iosys", "pymor"), getattr(system, "E", None)
    return iosys.LTIModel.from_matrices(
        *_matrices(system, dense=False),
        None if E is None else sp.csc_matrix(E),
        sampling_time=float(getattr(system, "dt", None) or 0),
    )


def from_pymor(model: Any, ranges: Any = None) -> Any:
    """A `System` from a pyMOR `LTIModel`, with its initial state.

    Args:
        model: if its A is affine in some parameters, the result is a `ParametricSystem`.
        ranges: of those, as a dict or a `ParameterSpace`. The components of a parameter `k` of
            several are `k_0`, `k_1` and so on, and share its range unless they have their own.
    """
    if not hasattr(model, "to_abcde_matrices"):
        raise InputError(f"expected a pyMOR LTIModel, not {type(model).__name__}")
    given = getattr(ranges, "ranges", ranges) or {}
    components = {
        key: [key] if size == 1 else [f"{key}_{k}" for k in range(size)]
        for key, size in model.parameters.items()
    }
    wanted = {x: given.get(x, given.get(key)) for key, names in components.items() for x in names}
    if unknown := [x for x in given if x not in {*wanted, *components}]:
        raise InputError(f"the model has no parameter {listing(unknown)}")
    if lacking := [name for name, ends in wanted.items() if ends is None]:
        raise InputError(f"the parameter {lacking[0]} has no range. Give it one in ranges=")

    def build(values: dict[str, float]) -> System:
        mu = model.parameters.parse(
            {k: [values[x] for x in names] for k, names in components.items()}
        )
        first = model.initial_data and model.initial_data.as_range_array(mu).to_numpy().ravel()
        x0 = first if np.any(first) else None
        return System(*model.to_abcde_matrices(mu=mu), dt=model.sampling_time, x0=x0)

    return ParametricSystem.sampled(build, wanted) if wanted else build({})


def cluster_members(result: Result) -> list[list[Any]]:
    """The nodes of each state, by name, or by number from 0 if they have none."""
    members: list[list[Any]] = [[] for _ in range(result.order)]
    for node, state in enumerate(result.clusters.tolist()):
        members[state].append(result.node_names[node] if result.node_names else node)
    return members


def to_networkx(result: Result) -> Any:
    """The reduced network as a DiGraph. The arc j -> i has the weight A[i, j].

    Nodes are the states, with `label`, `members`, `size`, `diagonal`, and their rows of `B` and
    columns of `C`. In discrete time the graph has the attribute `dt`.
    """
    import networkx as nx

    A, B, C = result.model
    members = cluster_members(result)
    graph = nx.DiGraph(**({"dt": result.dt} if result.dt else {}))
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
