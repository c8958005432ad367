"""One reduction at one order: race, fit, deliver, assess, and at last the `Result`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import chain, islice

import numpy as np

from jaxred.assessment.scores import Assessment
from jaxred.methods.status import Run, Status
from jaxred.pipeline import diagnosis
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Delivery, Description, Goal, Rival, Task
from jaxred.pipeline.trial import Trial
from jaxred.systems.model import Model

# With no loss given, the H2 fit stands if its errors in time are below this.
_GOOD = 0.01
# A fallback has fewer edges. It is kept if its error is negligible, or within this factor.
_NEGLIGIBLE, _WORTH_AN_INVARIANT = 1e-4, 2.0


@dataclass(frozen=True)
class Outcome:
    """A fit that has been delivered and assessed."""

    trial: Trial
    run: Run
    delivery: Delivery
    scores: Assessment
    status: Status
    notes: tuple[str, ...] = ()
    judged_by: tuple[str, ...] = ()  # errors that a target applies to, besides the loss's own

    @property
    def order(self) -> int:
        return len(self.delivery.model.model.A)

    @property
    def target_error(self) -> float:
        """What a target is compared with: the assessed errors that the loss lowers."""
        own = self.trial.target_errors(self.run.model)
        names = {*own, *self.judged_by, "x0"}
        assessed = {name: x for name, x in self.scores.errors.items() if name in names}
        return max((own | assessed).values(), default=np.inf)


def _distinct(rivals: Iterable[Rival]) -> Iterator[Rival]:
    """Without those that begin where an earlier one does."""
    seen: list[Model] = []
    for rival in rivals:
        if not any(all(map(np.array_equal, rival.initial, model)) for model in seen):
            seen.append(rival.initial)
            yield rival


class Road:
    """The way from a task to an outcome, for any order."""

    def __init__(self, task: Task, options: Options, fitter: Fitter) -> None:
        self.task, self.options, self.fitter = task, options, fitter
        usual = task.usual_goals[: 2 if options.method.managed else 1]
        self.goals = [task.adapted(x) for x in (usual if options.goal is None else [options.goal])]

    def first_trial(self, order: int | None) -> Trial:
        return next(self._trials(self.goals[0], self.task.rivals(order, self.goals[0])))

    def __call__(self, order: int | None) -> Outcome:
        """The fit of the first goal; or, where that leaves an error large, of the second."""
        goal, *others = self.goals
        first = self._travelled(goal, self.task.rivals(order, goal))
        if not others:
            return first
        first = replace(first, judged_by=("step", "steady"))
        errors = first.scores.errors
        in_time = max(errors.get("step", 0), errors.get("steady", 0))
        enough = max(min(_GOOD, self.options.target_error or 1), errors["h2"])
        if in_time <= enough or first.status in (Status.INTERRUPTED, Status.INFEASIBLE):
            return first
        fresh = self.task.rivals(order, others[0])
        rivals = _distinct(chain(islice(fresh, 1), [first.trial.rival], fresh))
        try:
            second = self._travelled(others[0], rivals)
        except KeyboardInterrupt:
            return replace(first, status=Status.INTERRUPTED)
        if (not second.status.success, second.target_error) < (not first.status.success, in_time):
            return replace(second, notes=(diagnosis.about_levelling(first.scores),))
        stopped = second.status == Status.INTERRUPTED and first.status.success
        return replace(first, status=Status.INTERRUPTED) if stopped else first

    def _trials(self, goal: Goal, rivals: Iterable[Rival]) -> Iterator[Trial]:
        return (Trial.of(self.task, goal, rival, self.options) for rival in rivals)

    def _travelled(self, goal: Goal, rivals: Iterable[Rival]) -> Outcome:
        trial, run = self._holding_invariant(*self.fitter(self._trials(goal, rivals)))
        delivery = self.task.deliver(trial.rival, run.model, run.last, trial)
        scores = self.task.assess(delivery.model, goal.summary.judged_window)
        status = Status(int(run.status))
        feasible = scores.is_stable and scores.relative_h2_error < np.inf
        if delivery.description.constraint_violation > 0 or not feasible:
            status = Status.INFEASIBLE
        elif status.success and delivery.misses_gain:
            status = Status.TARGET_MISSED
        return Outcome(trial, run, delivery, scores, status)

    def _holding_invariant(self, trial: Trial, run: Run) -> tuple[Trial, Run]:
        """A fit that keeps the gain or the long-run value, or failing that, one that ignores it."""

        def holds(trial: Trial, run: Run) -> bool:
            return run.status == Status.INTERRUPTED or trial.rival.holds_invariant(run.model)

        def error(trial: Trial, run: Run) -> float:
            return trial.measure(run.model)

        if holds(trial, run):
            return trial, run
        sparser, free = trial.rival.fallbacks()
        second = None if sparser is None else self.fitter(self._trials(trial.goal, [sparser]))
        second = second if second and holds(*second) else None
        if second and error(*second) <= _NEGLIGIBLE:
            return second
        # The invariant has then only cost accuracy, and the fit is better without it.
        plain = self.fitter(self._trials(trial.goal, [free]))
        return second if second and error(*second) <= _WORTH_AN_INVARIANT * error(*plain) else plain

    def result(self, outcome: Outcome) -> Result:
        """The one place where a reduction's `Result` is made."""
        (trial, run), delivery, scores = (
            (outcome.trial, outcome.run),
            outcome.delivery,
            outcome.scores,
        )
        method, initial_error = self.options.method, self.task.h2_error(delivery.initial)
        notes = [*delivery.notes, *method.explain(trial.problem, run)]
        notes += diagnosis.about_method(self.options)
        if scores.shift and not method.managed:
            errors = float(run.relative_h2_error), scores.relative_h2_error, initial_error
            notes += diagnosis.about_repair(*errors)
        if outcome.status.success and trial.goal.name == "h2":
            notes += diagnosis.about_failure(scores.relative_h2_error)
        found = {x.name: getattr(scores, x.name) for x in fields(Assessment)}
        found |= {x.name: getattr(delivery.description, x.name) for x in fields(Description)}
        found["notes"] = (*notes, *scores.notes, *outcome.notes)
        return Result(
            model=delivery.model.at(scores.point),
            last=delivery.last.at(scores.point),
            initial=delivery.initial.at(scores.point),
            origin=delivery.origin.at(scores.point),
            x0=delivery.model.x0,
            family=delivery.model.family,
            method=str(method.name),
            loss=trial.goal.name,
            status=outcome.status,
            history=run.history,
            initial_relative_h2_error=initial_error,
            **found,
        )
