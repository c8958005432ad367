"""The first process fits the small problem as usual, and the others answer its requests."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, cast

import numpy as np

from jaxred import limits
from jaxred.distributed.service import Aggregate, Service
from jaxred.distributed.stand_in import RemoteNumbering, stand_in
from jaxred.distributed.system import DistributedSystem
from jaxred.errors import InputError, check_count
from jaxred.pipeline.assembly import SystemTask, orders_for
from jaxred.pipeline.options import Options
from jaxred.pipeline.order_search import search
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Fitting, Orders, Trial
from jaxred.start.clustering import Probes
from jaxred.start.labels import partition_from
from jaxred.structures.choice import class_named
from jaxred.surrogate.compressor import Compressor

# These read the whole matrix in one process.
_LOCAL_ONLY = ("start", "keep", "shift", "track_states", "connected", "exact")


class _Caller:
    """Calls a method of the service on every process at once."""

    def __init__(self, service: Service) -> None:
        self.service = service

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            self.service.job.from_first((name, arguments))
            return getattr(self.service, name)(*arguments)

        return call


class _DistributedTask:
    """Each partition gives a small system with a node for each cluster, and a task on that."""

    def __init__(self, service: Service, options: Options) -> None:
        self.system, self.options = service.system, options
        self.remote = remote = _Caller(service)
        self.facts = remote.gain(), remote.is_paired(), remote.own_ports()
        self.compressor = Compressor(
            stand_in(self.system, remote.whole(), *self.facts), options.tolerance
        )
        self.compressor.compression = remote  # type: ignore[assignment]
        self.kind, self.demands = class_named(options.structure, options)
        if options.structure == "reciprocal" and not remote.is_symmetric():
            raise InputError("the system is not reciprocal. Leave out --structure reciprocal")

    def trials(self, order: int | None) -> Iterator[Trial]:
        if order is None:
            yield self._trial(self.remote.given(), None)
            return
        check_count("--order (order=)", order, 1, min(self.system.nodes, limits.ORDER))
        probes: Probes = self.options.loss.probes(self.compressor)
        apart = self.kind.has_terminals or probes.relative
        for rival in count():
            if (found := self.remote.chosen(order, rival, probes, apart)) is None:
                return
            yield self._trial(found, (order, rival))

    def orders(self, target: float) -> Orders:
        return orders_for(next(self.trials(1)).problem, target, 1, self.system.nodes)

    def _trial(self, found: Aggregate, key: Any) -> Trial:
        full = stand_in(self.system, found, *self.facts)
        self.kind.admit(full.system)
        model_class, partition = (
            self.kind(full, **self.demands),
            partition_from(found.labels, full.system),
        )
        nodes, states = np.arange(len(found.labels)), partial(self.remote.states, key)
        numbering = RemoteNumbering(full.system, partition, nodes, self.options.renumbered, states)
        start = model_class.aggregate(partition)
        return SystemTask(self.options, numbering, model_class, self.compressor).trial(
            start, start.model
        )


def _check(system: DistributedSystem, options: Options) -> None:
    unusable = [
        x
        for x in _LOCAL_ONLY
        if getattr(options, x) is not None and getattr(options, x) is not False
    ]
    unusable += ["partitioner"] * (options.partitioner != "response")
    if unusable:
        raise InputError(
            f"--{unusable[0].replace('_', '-')} ({unusable[0]}=) needs the whole system in one "
            "process, so the PETSc backend cannot honour it"
        )
    if all(
        x is None for x in (options.order, options.target_error, options.clusters, system.clusters)
    ):
        raise InputError(
            "say how to reduce the system: give --order R or --clusters FILE (order= or clusters=)"
        )


def reduce_distributed(system: DistributedSystem, fit: Fitting, options: Options) -> Result:
    """Every process calls this, and gets the same result or the same InputError."""
    job = system.job
    _check(system, options)
    with job.ending_together():
        service = Service(system, options.solver, options.labels(system))
        outcome: Any = None
        if job.first:
            try:
                outcome = search(_DistributedTask(service, options), fit, options)
            except InputError as error:
                outcome = error
            job.from_first((None, outcome))
        else:
            while (request := job.from_first())[0] is not None:
                # The first process meets the same error, and decides what follows.
                with suppress(InputError):
                    getattr(service, request[0])(*request[1])
            outcome = request[1]
        if isinstance(outcome, InputError):
            raise outcome
    if len(outcome.clusters) == 0:
        note = f"With over {limits.NODES:,} nodes, the result does not list the cluster of each."
        return dataclasses.replace(outcome, notes=(*outcome.notes, note))
    return cast(Result, outcome)
