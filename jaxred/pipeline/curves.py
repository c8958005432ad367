"""Reducing a measured curve: the fit and its error go by the points, and the model is a ladder."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.measured import MeasuredSteps
from jaxred.losses.step import Step
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.options import Options
from jaxred.pipeline.order_search import search
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Fit, Fitting, Trial
from jaxred.surrogate.steps import measured_errors
from jaxred.systems.ladders import cauer_ladder, foster_terms, ladder_conductances
from jaxred.systems.measured import MeasuredSystem
from jaxred.systems.model import Model, pattern_of, permuted


def reduce_curve(system: MeasuredSystem, fit: Fitting, options: Options) -> Result:
    measured, notes = system.measured, []
    if isinstance(options.loss, Step):
        first, last = options.loss.window or (0, np.inf)
        if not (measured := measured[:, (first <= measured[0]) & (measured[0] <= last)]).size:
            raise InputError("no measured point lies within the window")
        options = dataclasses.replace(options, loss=MeasuredSteps(measured))
    if options.order is not None and options.order > system.nodes:
        notes.append(f"The curve holds only {system.nodes} terms, so that is the order.")
        options = dataclasses.replace(options, order=system.nodes)
    if (
        options.start is None
        and options.partitioner == "response"
        and options.labels(system) is None
    ):
        # Stretches of a ladder make a ladder again.
        options = dataclasses.replace(options, connected=options.keep is None)

    def fitted(trials: Iterable[Trial]) -> Fit:
        result, error = fit(trials)
        if result.capacities is not None and result.status.success and not result.track_states:
            result = _as_ladder(result)
        return Fit(
            dataclasses.replace(
                result,
                measured=measured,
                window=(float(measured[0, 0]), float(measured[0, -1])),
                step_error=float(abs(measured_errors(result.model, measured)).max()),
                notes=(*result.notes, *notes),
            ),
            error,
        )

    return search(SystemTask.of(system, options), fitted, options)


def _as_ladder(result: Result) -> Result:
    """The same response from a ladder that leaks at its end alone, and so can join a heat sink."""
    resistances, constants = foster_terms(result.model, result.capacities)  # type: ignore[arg-type]
    # A term that the fit has all but removed still needs a size, and a time constant of its own.
    resistances = np.maximum(resistances, 1e-12 * resistances.sum())
    constants = np.maximum(constants, 1e-15 * constants[-1]) * (1 + 1e-10 * np.arange(result.order))
    capacities, series = cauer_ladder(resistances, constants)
    port = np.eye(result.order, 1)
    model = Model(ladder_conductances(series) / capacities[:, None], port / capacities[0], port.T)
    # The states are listed from the port on, as the stretches of the full ladder lie.
    order = np.array([*dict.fromkeys(result.clusters.tolist())] or range(result.order))
    others: dict[str, Any] = {
        name: permuted(getattr(result, name), order) for name in ("initial", "origin", "pattern")
    }
    if not all(map(np.array_equal, pattern_of(model), others["pattern"])):
        return dataclasses.replace(
            result, notes=(*result.notes, "These clusters do not form a ladder.")
        )
    return dataclasses.replace(
        result,
        model=model,
        last=model,
        capacities=capacities,
        clusters=np.argsort(order)[result.clusters],
        kept_nodes=np.sort(result.kept_nodes),
        **others,
    )
