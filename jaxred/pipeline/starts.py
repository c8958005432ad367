"""The start that the options ask for, and its rivals."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_count
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start
from jaxred.start.clustering import (
    Responses,
    feature_sets,
    hop_features,
    metis_clusters,
    node_responses,
    ward_clusters,
)
from jaxred.start.connected import connected_clusters
from jaxred.start.kron import kron_start, representatives
from jaxred.start.labels import Partition, partition_from
from jaxred.start.ordering import Numbering, by_first_node, reordered
from jaxred.start.supplied import checked_model
from jaxred.structures.family import Family
from jaxred.surrogate.reference import Reference
from jaxred.systems.model import Model
from jaxred.systems.names import find_nodes, node_names


class Starts:
    def __init__(
        self, family: Family, reference: Reference, options: Options, numbering: Numbering
    ) -> None:
        self.family, self.reference, self.options = family, reference, options
        self.full, self.system, self.numbering = family.full, family.full.system, numbering

    def first(self, order: int | None) -> tuple[Start, Model]:
        """The start that fixes the pattern, and the model to begin at."""
        options, family = self.options, self.family
        if isinstance(options.start, Result):
            return self._resumed(options.start)
        if options.keep is not None:
            start = self._kron(find_nodes(node_names(self.system), options.keep, "--keep (keep=)"))
        elif options.start is None or isinstance(options.start, str):
            start = self._from_partition(self._partition(order), order)
        else:
            like = None
            if options.clusters is not None:
                like = family.aggregate(self.numbering.inward(self.numbering.partition))
            start = family.adopt(
                checked_model(self.full, options.start, like and like.pattern), like
            )
        return start, start.model

    def rivals(self, first: Start, order: int) -> Iterator[Start]:
        """Other starts of this order, where the clusters were ours to choose by response."""
        if order in (1, self.system.nodes) or self.options.partitioner != "response":
            return
        seen = [first]
        for features in (*islice(feature_sets(self._responses), 1, None), self._hops):
            rival = self._from_partition(self._chosen(features, order), order)
            if not any(all(map(np.array_equal, rival.model, x.model)) for x in seen):
                seen.append(rival)
                yield rival

    @cached_property
    def _responses(self) -> Responses:
        system = self.system
        found = node_responses(self.full.resolvent, system.B, system.C, self.reference.surrogate)
        # Whatever is negative in a positive system is the noise of a solve.
        return Responses(*(np.maximum(x, 0) for x in found)) if system.is_positive else found

    @cached_property
    def _hops(self) -> np.ndarray:
        return hop_features(self.system)

    def _chosen(self, features: np.ndarray, order: int) -> Partition:
        features = self.family.features(features, order)
        if self.options.connected:
            return partition_from(
                connected_clusters(self.system.wiring, features, order), self.system
            )
        return partition_from(ward_clusters(features, order), self.system)

    def _partition(self, order: int | None) -> Partition:
        system, numbering = self.system, self.numbering
        if order is None:
            if numbering.partition is None:
                raise InputError(
                    "say how to reduce the system: give --order R, --clusters FILE or "
                    "--target-error E (order=, clusters= or target_error=)"
                )
            return numbering.inward(numbering.partition)
        check_count("--order (order=)", order, 1, min(system.nodes, limits.ORDER))
        if order == system.nodes or (order == 1 and not self.options.connected):
            return partition_from(numbering.nodes % order, system)
        if self.options.partitioner == "metis":
            return partition_from(metis_clusters(system.wiring, order), system)
        return self._chosen(next(feature_sets(self._responses)), order)

    def _kron(self, nodes: np.ndarray, *, listed: bool = False) -> Start:
        """A result lists the kept nodes in the order given, and so does this if `listed`."""
        start = self.family.settle(kron_start(self.full, nodes))
        order = np.argsort(self.numbering.nodes[start.kept_nodes])
        if listed:
            return reordered(start, order)._replace(places=None)
        return start._replace(places=np.argsort(order))

    def _from_partition(self, partition: Partition, order: int | None) -> Start:
        if self.options.start is not None:
            importance = self._responses.reached.sum(1) * self._responses.seen.sum(1)
            return self._kron(representatives(self.system, partition.states, importance, order))
        if not self.numbering.canonical:
            return self.family.aggregate(partition)
        partition, places = by_first_node(partition)
        return self.family.aggregate(partition)._replace(places=places)

    def _resumed(self, earlier: Result) -> tuple[Start, Model]:
        family, nodes, like = self.family, self.system.nodes, None
        if len(earlier.clusters) not in (0, nodes):
            raise InputError(
                f"the earlier result is of a system with {len(earlier.clusters):,} nodes, "
                f"and this one has {nodes:,}"
            )
        if len(earlier.kept_nodes):
            like = self._kron(np.argsort(self.numbering.nodes)[earlier.kept_nodes], listed=True)
        elif len(earlier.clusters):
            partition = self.numbering.inward(partition_from(earlier.clusters, self.system))
            like = family.aggregate(partition._replace(names=earlier.cluster_names))
        like = like and like._replace(pattern=earlier.pattern)
        origin, latest = (
            family.adopt(checked_model(self.full, x, earlier.pattern), like)
            for x in (earlier.origin, earlier.model)
        )
        return origin._replace(pattern=earlier.pattern), latest.model
