"""The host half of a reduction: validate, compress, and choose a start."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_count, check_number
from jaxred.h2.cost import Objective, exact_objective, surrogate_objective
from jaxred.h2.jaxtools import require_x64
from jaxred.optimize.problem import Problem
from jaxred.pipeline.assembly import Demands, assemble
from jaxred.pipeline.result import Result
from jaxred.sparse.shifted import ShiftedSolver
from jaxred.start.aggregation import Start, aggregate
from jaxred.start.clustering import (
    Responses,
    feature_sets,
    metis_clusters,
    node_responses,
    ward_clusters,
)
from jaxred.start.kron import kron_start, representatives
from jaxred.start.labels import partition_from
from jaxred.start.supplied import checked_model, supplied_start
from jaxred.surrogate.compression import TOLERANCE, Compression, Surrogate
from jaxred.systems.dynamics import Dynamics, analyze
from jaxred.systems.model import Model, shift_model
from jaxred.systems.names import find_nodes, node_names
from jaxred.systems.system import System


class Workspace:
    """What is computed once from a system, and shared by every fit of it."""

    def __init__(self, dynamics: Dynamics, tolerance: float, partitioner: str = "response") -> None:
        check_number("tolerance", tolerance, 0, 1)
        if partitioner not in ("response", "metis"):
            raise InputError(f'partitioner must be "response" or "metis", not {partitioner!r}')
        self.dynamics, self.tolerance, self.partitioner = dynamics, tolerance, partitioner

    @cached_property
    def compression(self) -> Compression:
        system = self.dynamics.system
        return Compression(self.dynamics.resolvent, system.B, system.C, system.capacities)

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

    def error_of(self, model: Model) -> float:
        """The relative H2 error of a model of the unshifted system, found with no grid."""
        return self.surrogate.relative_error(shift_model(model, self.dynamics.shift))

    @cached_property
    def responses(self) -> Responses:
        return node_responses(self.dynamics, self.surrogate)

    def clusters(self, order: int) -> np.ndarray:
        system = self.dynamics.system
        check_count("--order (order=)", order, 1, min(system.nodes, limits.ORDER))
        if order in (1, system.nodes):
            return np.arange(system.nodes) % order
        if self.partitioner == "metis":
            return metis_clusters(system.A, order)
        return ward_clusters(next(feature_sets(self.responses)), order)

    def rivals(self, first: Start, order: int, kron: bool) -> Iterator[Start]:
        """Other starts of this order, where the clusters were ours to choose by response."""
        if order in (1, self.dynamics.system.nodes) or self.partitioner != "response":
            return
        seen = [first]
        for features in islice(feature_sets(self.responses), 1, None):
            rival = self._from_labels(ward_clusters(features, order), order, kron)
            if not any(all(map(np.array_equal, rival.model, x.model)) for x in seen):
                seen.append(rival)
                yield rival

    def _from_labels(self, labels: Any, order: int | None, kron: bool) -> Start:
        system = self.dynamics.system
        partition = partition_from(labels, system)
        if not kron:
            return aggregate(self.dynamics, partition)
        importance = self.responses.reached.sum(1) * self.responses.seen.sum(1)
        nodes = representatives(system, partition.states, importance, order)
        return kron_start(self.dynamics, nodes)

    def start(self, clusters: Any, order: int | None, start: Any, keep: Any) -> tuple[Start, Model]:
        """The start that fixes the pattern, and the model to begin at."""
        dynamics, system = self.dynamics, self.dynamics.system
        choices = {"clusters": clusters, "order": order, "keep": keep}
        given = [name for name, value in choices.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
        if isinstance(start, Result):
            if given:
                raise InputError(f"a resumed run keeps its own clusters, so leave out {given[0]}")
            return self._resume(start)
        if isinstance(start, str) and start != "kron":
            raise InputError(f'start must be "kron", a Model or a Result, not {start!r}')
        if keep is not None:
            if not (start is None or isinstance(start, str)):
                raise InputError("keep names the nodes of a Kron start, so leave out start")
            made = kron_start(dynamics, find_nodes(node_names(system), keep, "--keep (keep=)"))
        elif start is None or isinstance(start, str):
            labels = system.clusters if clusters is None else clusters
            if order is not None:
                labels = self.clusters(order)
            elif labels is None:
                raise InputError(
                    "say how to reduce the system: give --order R, --clusters FILE or "
                    "--target-error E (order=, clusters= or target_error=)"
                )
            made = self._from_labels(labels, order, kron=start is not None)
        else:
            if order is not None:
                raise InputError("a starting model has its own order, so leave out order")
            like = (
                None if clusters is None else aggregate(dynamics, partition_from(clusters, system))
            )
            model = checked_model(dynamics, start, like and like.pattern)
            made = supplied_start(dynamics, model, like)
        return made, made.model

    def _resume(self, earlier: Result) -> tuple[Start, Model]:
        dynamics, like = self.dynamics, None
        if len(earlier.clusters) not in (0, dynamics.system.nodes):
            raise InputError(
                f"the earlier result is of a system with {len(earlier.clusters):,} nodes, "
                f"and this one has {dynamics.system.nodes:,}"
            )
        if len(earlier.kept_nodes):
            like = kron_start(dynamics, earlier.kept_nodes)
        elif len(earlier.clusters):
            partition = partition_from(earlier.clusters, dynamics.system)
            like = aggregate(dynamics, partition._replace(names=earlier.cluster_names))
        origin, model = (
            checked_model(dynamics, x, earlier.pattern) for x in (earlier.origin, earlier.model)
        )
        return supplied_start(dynamics, origin, like)._replace(pattern=earlier.pattern), model


def demands_for(dynamics: Dynamics, keep_edges: float, match_gain: bool) -> Demands:
    check_number("--keep-edges (keep_edges=)", keep_edges, 0, 1, closed=True)
    if match_gain and dynamics.stability.kind != "stable":
        raise InputError(
            f"a {dynamics.stability.kind} system has no steady-state gain to match. "
            "For a Laplacian, --structure laplacian keeps the long-run value"
        )
    constraint = "gain" if match_gain else "long-run" if dynamics.laplacian else None
    return Demands(float(keep_edges), constraint)


def inherit(start: Any, **options: Any) -> list[Any]:
    """The options, with those left unset taken from the run that is being resumed."""
    resumed = isinstance(start, Result)
    return [
        getattr(start, name) if resumed and value is None else value
        for name, value in options.items()
    ]


def _warn_of_shortfall(workspace: Workspace) -> None:
    if workspace.shortfall:
        warnings.warn(workspace.shortfall, RuntimeWarning, stacklevel=3)


def prepare(
    system: System,
    clusters: Any = None,
    *,
    order: int | None = None,
    start: Any = None,
    keep: Any = None,
    partitioner: str = "response",
    shift: float | None = None,
    structure: str | None = None,
    keep_edges: float | None = None,
    match_gain: bool | None = None,
    exact: bool = False,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
) -> Problem:
    """Check a system and build, once and on the host, the pytree that `solve` works on.

    The arguments are those of `reduce`. With `order`, the clusters are the first of the few
    choices that `reduce` tries.
    """
    require_x64()
    shift, structure, keep_edges, match_gain = inherit(
        start, shift=shift, structure=structure, keep_edges=keep_edges, match_gain=match_gain
    )
    dynamics = analyze(system, shift, structure, solver)
    demands = demands_for(dynamics, keep_edges or 0.0, bool(match_gain))
    workspace = Workspace(dynamics, tolerance, partitioner)
    first, model = workspace.start(clusters, order, start, keep)
    _warn_of_shortfall(workspace)
    return assemble(dynamics, workspace.surrogate, first, demands, model=model, exact=exact)


def objective(
    system: System,
    *,
    exact: bool = False,
    shift: float | None = None,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
) -> Objective:
    """The paper's f, as a callable pytree that works under grad, jvp, hessian, vmap and jit.

    By default the system is compressed once, to a relative H2 `tolerance`, and f is then pure
    JAX. With `exact=True`, every evaluation solves with the sparse system on the host.
    """
    require_x64()
    dynamics = analyze(system, shift, None, solver)
    if exact:
        return exact_objective(dynamics.resolvent, dynamics.system.B, dynamics.system.C)
    workspace = Workspace(dynamics, tolerance)
    _warn_of_shortfall(workspace)
    return surrogate_objective(workspace.surrogate)
