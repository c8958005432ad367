"""The task of a measured curve: it is fitted and judged at its points, and becomes a ladder."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxred.assessment.scores import Assessment, Reduced
from jaxred.errors import InputError
from jaxred.losses.measured import MeasuredSteps
from jaxred.losses.step import Step
from jaxred.pipeline.goals import OneLoss
from jaxred.pipeline.kinds.plain import SystemTask
from jaxred.pipeline.options import Options
from jaxred.pipeline.tasks import Delivery, Goal, Judge, Rival
from jaxred.surrogate.steps import Window, measured_errors
from jaxred.systems.ladders import cauer_ladder, foster_terms, ladder_conductances
from jaxred.systems.measured import MeasuredSystem
from jaxred.systems.model import Model, pattern_of, permuted


class CurveTask(SystemTask):
    def __init__(self, system: MeasuredSystem, options: Options) -> None:
        self.measured = system.measured
        chooses = options.start is None and options.partitioner == "response"
        if chooses and options.labels(system) is None:
            # Stretches of a ladder make a ladder again.
            options = replace(options, connected=options.keep is None)
        super().__init__(system, options)

    @property
    def usual_goals(self) -> Sequence[Goal]:
        return [OneLoss(Step())]

    def _within(self, window: Window | None) -> np.ndarray:
        first, last = window or (0, np.inf)
        measured = self.measured[:, (first <= self.measured[0]) & (self.measured[0] <= last)]
        if not measured.size:
            raise InputError("no measured point lies within the window")
        return measured

    def adapted(self, goal: Goal) -> Goal:
        return goal.with_time_loss(lambda window: MeasuredSteps(self._within(window), window))

    def rivals(self, order: int | None, goal: Goal) -> Iterator[Rival]:
        return super().rivals(order and min(order, self.orders[-1]), goal)

    def deliver(self, rival: Rival, best: Model, last: Model, judge: Judge) -> Delivery:
        delivery, most = rival.deliver(best, last, judge), self.orders[-1]
        if (self.options.order or 0) > most:
            note = f"The curve holds only {most} terms, so that is the order."
            delivery = delivery._replace(notes=(*delivery.notes, note))
        about = delivery.description
        if about.capacities is None or about.constraint_violation or about.track_states:
            return delivery
        return _as_ladder(delivery, about.capacities)

    def assess(self, reduced: Reduced, window: Window | None) -> Assessment:
        measured = self._within(window)
        scores = super().assess(reduced, (float(measured[0, 0]), float(measured[0, -1])))
        errors = measured_errors(reduced.model, measured).ravel()
        errors = errors + np.ravel(reduced.feedthrough) / measured[1]
        errors = np.nan_to_num(abs(errors), nan=np.inf)
        # The smooth curve behind the peak gain misses the points too, and a step is such an input.
        peak = max(scores.peak_gain_error or 0, float((errors * measured[1]).max()))
        return replace(
            scores, measured=measured, step_error=float(errors.max()), peak_gain_error=peak
        )


def _as_ladder(delivery: Delivery, capacities: np.ndarray) -> Delivery:
    """The same response from a ladder that leaks at its end alone, and so can join a heat sink."""
    about, r = delivery.description, len(capacities)
    resistances, constants = foster_terms(delivery.model.model, capacities)
    # A term that the fit has all but removed still needs a size, and a time constant of its own.
    resistances = np.maximum(resistances, 1e-12 * resistances.sum())
    constants = np.maximum(constants, 1e-15 * constants[-1]) * (1 + 1e-10 * np.arange(r))
    capacities, series = cauer_ladder(resistances, constants)
    port = np.eye(r, 1)
    model = Model(ladder_conductances(series) / capacities[:, None], port / capacities[0], port.T)

    # The states are listed from the port on, as the stretches of the full ladder lie.
    order = np.array([*dict.fromkeys(about.clusters.tolist())] or range(r))
    pattern = permuted(about.pattern, order)
    if not all(map(np.array_equal, pattern_of(model), pattern)):
        return delivery._replace(notes=(*delivery.notes, "These clusters do not form a ladder."))
    return delivery._replace(
        model=Reduced(model),
        last=Reduced(model),
        initial=Reduced(permuted(delivery.initial.model, order)),
        origin=Reduced(permuted(delivery.origin.model, order)),
        description=replace(
            about,
            pattern=pattern,
            capacities=capacities,
            clusters=np.argsort(order)[about.clusters],
            kept_nodes=np.sort(about.kept_nodes),
        ),
    )
