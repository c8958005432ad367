"""The start that the options ask for, and its rivals."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_count
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start
from jaxred.start.clustering import (
    Probes,
    Responses,
    feature_sets,
    hop_features,
    metis_clusters,
    node_responses,
    set_apart,
    ward_clusters,
)
from jaxred.start.connected import connected_clusters
from jaxred.start.kron import kron_start, representatives
from jaxred.start.labels import Partition, partition_from
from jaxred.start.ordering import Numbering, by_first_node, reordered
from jaxred.start.supplied import checked_model
from jaxred.structures.model_class import ModelClass
from jaxred.systems.model import Model
from jaxred.systems.names import find_nodes, node_names
from jaxred.systems.terminals import terminal_nodes


class Starts:
    """For one system.

    Args:
        responses: gives what clusters are chosen by, in place of the system's own responses.
    """

    def __init__(
        self,
        model_class: ModelClass,
        options: Options,
        numbering: Numbering,
        probes: Callable[[], Probes],
        responses: Callable[[Probes], Responses] | None = None,
    ) -> None:
        self.model_class, self.options, self.numbering = model_class, options, numbering
        self.full, self.system = model_class.full, model_class.full.system
        self._find_probes, self._find_responses = probes, responses or self._own_responses

    def of_order(self, order: int | None) -> Iterator[tuple[Start, Model]]:
        """The first choice, then its rivals. Each fixes a pattern, and has a model to begin at."""
        options = self.options
        if order is None or options.partitioner != "response":
            yield self._first(order)
            return
        check_count("--order (order=)", order, 1, min(self.system.nodes, limits.ORDER))
        if options.start is None and not options.connected:
            yield from ((self._listed(x), x.model) for x in self.model_class.own_starts(order))
        first, initial = self._first(order)
        yield first, initial
        if order in (1, self.system.nodes):
            return
        seen = [first.model]
        for features in chain(islice(self._features(), 1, None), [hop_features(self.system)]):
            rival = self._from_partition(self._chosen(features, order), order)
            if not any(all(map(np.array_equal, rival.model, x)) for x in seen):
                seen.append(rival.model)
                yield rival, rival.model

    def _first(self, order: int | None) -> tuple[Start, Model]:
        options, model_class = self.options, self.model_class
        if isinstance(options.start, Result):
            return self._resumed(options.start)
        if options.keep is not None:
            start = self._kron(find_nodes(node_names(self.system), options.keep, "--keep (keep=)"))
        elif options.start is None or isinstance(options.start, str):
            start = self._from_partition(self._partition(order), order)
        else:
            like = None
            if options.clusters is not None:
                like = model_class.aggregate(self.numbering.inward(self.numbering.partition))
            start = model_class.adopt(
                checked_model(self.full, options.start, like and like.pattern), like
            )
        return start, start.model

    @cached_property
    def _probes(self) -> Probes:
        return self._find_probes()

    def _own_responses(self, probes: Probes) -> Responses:
        return node_responses(self.full.resolvent, self.system.B, self.system.C, probes)

    @cached_property
    def _responses(self) -> Responses:
        found = self._find_responses(self._probes)
        # Whatever is negative in a positive system is the noise of a solve.
        return Responses(*(np.maximum(x, 0) for x in found)) if self.system.is_positive else found

    def _features(self) -> Iterator[np.ndarray]:
        return feature_sets(self._responses, self._probes.relative)

    def _chosen(self, features: np.ndarray, order: int) -> Partition:
        if self.model_class.has_terminals or self._probes.relative:
            terminals = terminal_nodes(
                self.system.loads[:, : self.system.terminal_inputs],
                self.system.C,
                self.full.own_ports,
            )
            features = set_apart(features, terminals, order)
        features = self.model_class.features(features)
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
        return self._chosen(next(self._features()), order)

    def _kron(self, nodes: np.ndarray, *, listed: bool = False) -> Start:
        """A result lists the kept nodes in the order given, and so does this if `listed`."""
        start = self.model_class.settle(kron_start(self.full, nodes))
        if listed:
            return reordered(start, np.argsort(self.numbering.nodes[start.kept_nodes]))._replace(
                places=None
            )
        return self._listed(start)

    def _listed(self, start: Start) -> Start:
        return start._replace(places=np.argsort(np.argsort(self.numbering.nodes[start.kept_nodes])))

    def _from_partition(self, partition: Partition, order: int | None) -> Start:
        if self.options.start is not None:
            importance = self._responses.reached.sum(1) * self._responses.seen.sum(1)
            return self._kron(representatives(self.system, partition.states, importance, order))
        if not self.numbering.canonical:
            return self.model_class.aggregate(partition)
        partition, places = by_first_node(partition)
        return self.model_class.aggregate(partition)._replace(places=places)

    def _resumed(self, earlier: Result) -> tuple[Start, Model]:
        model_class, nodes, like = self.model_class, self.system.nodes, None
        if len(earlier.clusters) not in (0, nodes):
            raise InputError(
                f"the earlier result is of a system with {len(earlier.clusters):,} nodes, "
                f"and this one has {nodes:,}"
            )
        if len(earlier.kept_nodes):
            like = self._kron(np.argsort(self.numbering.nodes)[earlier.kept_nodes], listed=True)
        elif len(earlier.clusters):
            partition = self.numbering.inward(partition_from(earlier.clusters, self.system))
            like = model_class.aggregate(partition._replace(names=earlier.cluster_names))
        like = like and like._replace(pattern=earlier.pattern)
        origin, latest = (
            model_class.adopt(checked_model(self.full, x, earlier.pattern), like)
            for x in (earlier.origin, earlier.model)
        )
        return origin._replace(pattern=earlier.pattern), latest.model
