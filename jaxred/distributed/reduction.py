"""The first process fits the small problem as usual, and the others answer its requests."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any, cast

import numpy as np

from jaxred import limits
from jaxred.distributed.service import Aggregate, Service
from jaxred.distributed.stand_in import RemoteNumbering, RemoteReference, stand_in
from jaxred.distributed.system import DistributedSystem
from jaxred.errors import InputError, check_count
from jaxred.methods.driver import Progress
from jaxred.methods.protocol import Method
from jaxred.pipeline.assembly import Assembler
from jaxred.pipeline.checking import Fit
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.options import Options
from jaxred.pipeline.order_search import search_order
from jaxred.pipeline.result import Result
from jaxred.pipeline.rivals import fit_best_start
from jaxred.start.aggregation import Start
from jaxred.start.labels import partition_from
from jaxred.structures.positive import Positive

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


class _Fits:
    def __init__(self, service: Service, options: Options, *settings: Any) -> None:
        self.system, self.options, self.settings = service.system, options, settings
        self.remote = _Caller(service)
        self.facts = self.remote.gain(), self.remote.is_paired()
        self.reference = RemoteReference(self.remote, options.tolerance)

    def result(self) -> Result:
        options, nodes = self.options, self.system.nodes
        if options.target_error is not None:
            most = min(options.max_order, nodes)
            return search_order(self._of_order, options, self.reference, 1, most)
        if options.order is not None:
            return self._of_order(options.order).result
        fit, start = self._candidate(self.remote.given(), None)
        return fit(start, start.model).result

    def _of_order(self, order: int) -> Fit:
        check_count("--order (order=)", order, 1, min(self.system.nodes, limits.ORDER))
        _ = self.reference.surrogate  # the clusters are chosen over its band of frequencies
        return fit_best_start(self._rivals(order))

    def _rivals(self, order: int) -> Iterator[tuple[Fitter, Start]]:
        for rival in count():
            if (found := self.remote.chosen(order, rival)) is None:
                return
            yield self._candidate(found, (order, rival))

    def _candidate(self, found: Aggregate, key: Any) -> tuple[Fitter, Start]:
        options, full = self.options, stand_in(self.system, found, *self.facts)
        family = Positive(full, float(options.keep_edges or 0), bool(options.match_gain))
        partition = partition_from(found.labels, full.system)
        numbering = RemoteNumbering(
            full.system,
            partition,
            np.arange(len(found.labels)),
            True,
            lambda: self.remote.states(key),
        )
        assembler = Assembler(options, numbering, family, self.reference)
        return Fitter(assembler, *self.settings), family.aggregate(partition)


def _check(system: DistributedSystem, options: Options) -> None:
    unusable = [
        x
        for x in _LOCAL_ONLY
        if getattr(options, x) is not None and getattr(options, x) is not False
    ]
    unusable += ["structure"] * (options.structure not in (None, "positive"))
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


def reduce_distributed(
    system: DistributedSystem,
    options: Options,
    method: Method,
    limit: int,
    progress: Progress | None,
) -> Result:
    """Every process calls this, and gets the same result or the same InputError."""
    job = system.job
    _check(system, options)
    with job.ending_together():
        service = Service(system, options.solver, options.labels(system))
        outcome: Any = None
        if job.first:
            try:
                outcome = _Fits(service, options, method, limit, progress).result()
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
