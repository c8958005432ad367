"""The start that the options ask for, and its rivals."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_count
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start
from jaxred.start.clustering import (
    Responses,
    feature_sets,
    metis_clusters,
    node_responses,
    ward_clusters,
)
from jaxred.start.kron import kron_start, representatives
from jaxred.start.labels import partition_from
from jaxred.start.supplied import checked_model
from jaxred.structures.family import Family
from jaxred.surrogate.reference import Reference
from jaxred.systems.model import Model
from jaxred.systems.names import find_nodes, node_names


class Starts:
    def __init__(self, family: Family, reference: Reference, options: Options) -> None:
        self.family, self.reference, self.options = family, reference, options
        self.full, self.system = family.full, family.full.system

    def first(self, order: int | None) -> tuple[Start, Model]:
        """The start that fixes the pattern, and the model to begin at."""
        options, family = self.options, self.family
        if isinstance(options.start, Result):
            return self._resumed(options.start)
        if options.keep is not None:
            start = self._kron(find_nodes(node_names(self.system), options.keep, "--keep (keep=)"))
        elif options.start is None or isinstance(options.start, str):
            start = self._from_labels(self._labels(order), order)
        else:
            like = None
            if options.clusters is not None:
                like = family.aggregate(partition_from(options.clusters, self.system))
            start = family.adopt(
                checked_model(self.full, options.start, like and like.pattern), like
            )
        return start, start.model

    def rivals(self, first: Start, order: int) -> Iterator[Start]:
        """Other starts of this order, where the clusters were ours to choose by response."""
        if order in (1, self.system.nodes) or self.options.partitioner != "response":
            return
        seen = [first]
        for features in islice(feature_sets(self._responses), 1, None):
            rival = self._from_labels(ward_clusters(features, order), order)
            if not any(all(map(np.array_equal, rival.model, x.model)) for x in seen):
                seen.append(rival)
                yield rival

    @cached_property
    def _responses(self) -> Responses:
        return node_responses(self.full, self.reference.surrogate)

    def _labels(self, order: int | None) -> Any:
        system, clusters = self.system, self.options.clusters
        if order is None:
            if clusters is None and system.clusters is None:
                raise InputError(
                    "say how to reduce the system: give --order R, --clusters FILE or "
                    "--target-error E (order=, clusters= or target_error=)"
                )
            return system.clusters if clusters is None else clusters
        check_count("--order (order=)", order, 1, min(system.nodes, limits.ORDER))
        if order in (1, system.nodes):
            return np.arange(system.nodes) % order
        if self.options.partitioner == "metis":
            return metis_clusters(system.A, order)
        return ward_clusters(next(feature_sets(self._responses)), order)

    def _kron(self, nodes: np.ndarray) -> Start:
        return self.family.settle(kron_start(self.full, nodes))

    def _from_labels(self, labels: Any, order: int | None) -> Start:
        partition = partition_from(labels, self.system)
        if self.options.start is None:
            return self.family.aggregate(partition)
        importance = self._responses.reached.sum(1) * self._responses.seen.sum(1)
        return self._kron(representatives(self.system, partition.states, importance, order))

    def _resumed(self, earlier: Result) -> tuple[Start, Model]:
        family, nodes, like = self.family, self.system.nodes, None
        if len(earlier.clusters) not in (0, nodes):
            raise InputError(
                f"the earlier result is of a system with {len(earlier.clusters):,} nodes, "
                f"and this one has {nodes:,}"
            )
        if len(earlier.kept_nodes):
            like = self._kron(earlier.kept_nodes)
        elif len(earlier.clusters):
            partition = partition_from(earlier.clusters, self.system)
            like = family.aggregate(partition._replace(names=earlier.cluster_names))
        origin, latest = (
            family.adopt(checked_model(self.full, x, earlier.pattern), like)
            for x in (earlier.origin, earlier.model)
        )
        return origin._replace(pattern=earlier.pattern), latest.model
