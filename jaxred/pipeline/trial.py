"""One rival start with its cases, as the single problem that a method minimises.

The problem's loss is a weighted sum over the cases. `Trial.refined` moves the weights towards the
cases that are worst, so that a sum of squares ends up lowering the largest error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxred import trees
from jaxred.losses.protocol import Loss, Sum
from jaxred.methods.problem import Problem, with_bound_loss
from jaxred.pipeline.binding import objective_for, scales_for
from jaxred.pipeline.options import Options
from jaxred.pipeline.tasks import Case, Goal, Rival, Task
from jaxred.structures.model_class import Scales
from jaxred.structures.protocol import Structure
from jaxred.surrogate.target import Target
from jaxred.systems.model import Model

# The share by which a finer grid or surrogate must change the misfit to be worth a refit.
_MISLED = 0.005
# The weights aim at the least sum of the errors to this power. A higher one would give up much of
# one error for a trace of another that is stuck.
_POWER = 6
# Each weight moves this share of the way, in logarithms. Further, the errors would swing.
_PACE = 0.25
# It moves by at most this factor at a time, and stays above this share of the largest.
_MOST_CHANGE, _LEAST_WEIGHT = 10.0, 1e-6
# Weights that would all move by less than this factor stay, and the descent goes on undisturbed.
_SETTLED_WEIGHTS = 1.15


@dataclass(frozen=True)
class BoundCase:
    """A case, with its loss bound to its target.

    Attributes:
        scales: the surrogate and the grid of frequencies on which it was bound.
        setting: the problem of this case alone, with the loss as it was first bound.
        loss: that loss after its refinements.
        weight: the present weight of its squared misfit.
    """

    case: Case
    scales: Scales
    setting: Problem
    loss: Loss
    weight: float


@dataclass(frozen=True)
class Trial:
    """One rival with its cases. It never changes: a refinement gives a new trial.

    Attributes:
        initial: the model at which its descent begins. That is the rival's at first, and after a
            refinement it is the iterate that the refinement was made for.
        structure: the feasible set.
        bound: the cases. The first one gives the H2 error in the history.
    """

    task: Task
    goal: Goal
    rival: Rival
    options: Options
    initial: Model
    structure: Structure
    bound: tuple[BoundCase, ...]

    @staticmethod
    def of(task: Task, goal: Goal, rival: Rival, options: Options) -> "Trial":
        """Bind the task's cases for this rival, and build its structure."""
        cases, initial = task.cases(goal, rival), rival.initial
        scales = _scales_by_target(cases, rival, initial, options)
        resumed = not all(map(np.array_equal, initial, rival.origin))
        structure = rival.structure(initial, _widest([*scales.values()], resumed))
        trial = Trial(task, goal, rival, options, initial, structure, ())
        return replace(trial, bound=trial._bind(cases, scales))

    def _bind(self, cases: Sequence[Case], scales: dict[Target, Scales]) -> tuple[BoundCase, ...]:
        objectives = {
            target: objective_for(target, x, self.options) for target, x in scales.items()
        }
        bound = []
        for case in cases:
            h2, start = objectives[case.target], case.view(self.initial)
            setting = Problem(h2, start, self.rival.pattern, h2.norm, h2.shift, self.structure)
            setting = setting.with_loss(case.loss)
            bound.append(BoundCase(case, scales[case.target], setting, setting.loss, case.weight))
        return tuple(bound)

    @cached_property
    def problem(self) -> Problem:
        """The problem that a method minimises.

        With one case its loss is that case's. With several it is sum_k w_k misfit_k^2 / 2, with the
        weights scaled to add up to 1. Its history has the H2 error of the first case, whatever the
        loss.
        """
        first = self.bound[0]
        parts = [bound.case.view.loss(bound.loss) for bound in self.bound]
        objective = first.case.view.loss(first.setting.objective)
        problem = trees.replace(
            first.setting,
            objective=objective,
            start=self.initial,
            structure=self.structure,
            _loss=None,
        )
        if len(parts) == 1:
            return problem if parts[0] is objective else with_bound_loss(problem, parts[0])
        total = sum(bound.weight for bound in self.bound)
        weights = [
            float(bound.weight / total / part.misfit_scale.weight)
            for bound, part in zip(self.bound, parts, strict=True)
        ]
        return with_bound_loss(problem, Sum(tuple(parts), tuple(weights)))

    @property
    def _is_relative(self) -> bool:
        """Whether every case has a relative error, so that they can be compared."""
        return all(x.loss.misfit_scale.is_relative for x in self.bound)

    @property
    def lowers_worst_case(self) -> bool:
        """Whether its error is the largest of many, and not a sum of squares."""
        return len(self.bound) > 1 or self.bound[0].loss.misfit_scale.is_worst_case

    def _errors(self, model: Model) -> np.ndarray:
        return np.array([float(x.loss.measure(x.case.view(model))) for x in self.bound])

    def measure(self, model: Model) -> float:
        """The largest error of any case, for an iterate as it would be delivered."""
        model = self.rival.settled(model)
        errors = self._errors(model) if self._is_relative else [self.problem.loss.measure(model)]
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def level(self, model: Model) -> float:
        """The misfit of the whole problem, or the value of its loss if that has no misfit."""
        return _level(self.problem.loss, model)

    def target_errors(self, model: Model) -> dict[str, float]:
        """The errors that must all meet a target: by name, the largest over the cases."""
        model = self.rival.settled(model)
        found = [x.loss.target_errors(x.case.view(model)).items() for x in self.bound]
        # After sorting, the last error of each name is the largest, and a dict keeps the last.
        return dict(sorted(pair for pairs in found for pair in pairs))

    def refined(self, model: Model) -> "Trial | None":
        """A better trial that goes on from this iterate, or None if nothing needs to change.

        Four things can change, in this order: a case gets a finer surrogate or grid, a loss refines
        itself, the task adds cases on which the iterate is worse, and the weights move.
        """
        moved = replace(self, initial=model)
        managed = self.options.method.managed
        bound = moved._on_finer_grids() if managed else self.bound
        bound = tuple(_with_refined_loss(x, model) for x in bound)
        if len(bound) > 1 and self._is_relative:
            bound = replace(moved, bound=bound)._with_worse_cases()._levelled()
        if len(bound) == len(self.bound) and all(map(_is_same, bound, self.bound)):
            return None
        if not managed:
            return replace(moved, bound=bound)
        structure = self.rival.structure(model, _widest([x.scales for x in bound], resumed=True))
        return replace(moved, bound=bound, structure=structure)

    def _on_finer_grids(self) -> tuple[BoundCase, ...]:
        """The cases, each bound again if a finer surrogate or grid changes its misfit."""
        scales: dict[Target, Scales | None] = {}
        for bound in self.bound:
            if bound.case.target not in scales:
                scales[bound.case.target] = self._finer_scales(bound)

        def checked(bound: BoundCase) -> BoundCase:
            case = bound.case
            if (finer := scales[case.target]) is None:
                return bound
            [again] = self._bind([case], {case.target: finer})
            model = case.view(self.initial)
            if _agree(_level(bound.setting.loss, model), _level(again.loss, model)):
                return bound
            return replace(again, weight=bound.weight)

        return tuple(map(checked, self.bound))

    def _finer_scales(self, bound: BoundCase) -> Scales | None:
        """New scales if the surrogate or the grid is too coarse for the model's H2 error."""
        target, view = bound.case.target, bound.case.view
        model = view(self.initial)
        if (error := target.surrogate.relative_error(model)) == np.inf:
            return None
        samples = bound.setting.objective.samples
        grid_is_coarse = samples is not None and not _agree(_level(samples, model), error)
        has_new_surrogate = target.refine_for(error)
        if not (has_new_surrogate or grid_is_coarse):
            return None
        # Asking for one frequency more than the grid has forces a finer one.
        frequencies = len(bound.scales.grid.weights) + int(grid_is_coarse)
        origin = view(self.rival.origin)
        return scales_for(target, model, origin, self.options.compiled, frequencies)

    def _with_worse_cases(self) -> "Trial":
        """Add the task's worse cases, each with the largest weight that its kind of loss has."""
        cases = self.task.worse_cases(self.goal, [x.case for x in self.bound], self.initial)
        added = self._bind(cases, _scales_by_target(cases, self.rival, self.initial, self.options))
        weights = dict(sorted((x.case.loss.name, x.weight) for x in self.bound))
        added = tuple(replace(x, weight=weights[x.case.loss.name]) for x in added)
        return replace(self, bound=self.bound + added)

    def _levelled(self) -> tuple[BoundCase, ...]:
        """The cases, with each weight moved part of the way to error^p / misfit^2.

        With those weights, each term w misfit^2 of the loss equals error^p. So the descent lowers
        about the sum of error^p, which for a high p is ruled by the largest error.
        """
        errors = self._errors(self.initial) + 1e-300
        misfits = np.array([_level(x.loss, x.case.view(self.initial)) for x in self.bound]) + 1e-300
        if not np.isfinite(errors + misfits).all():
            return self.bound
        logs = np.log([x.weight for x in self.bound])
        moves = _PACE * (_POWER * np.log(errors) - 2 * np.log(misfits) - logs)
        moved = logs + np.maximum(moves - moves.max(), -np.log(_MOST_CHANGE))
        moved = np.maximum(moved, moved.max() + np.log(_LEAST_WEIGHT))
        if np.ptp(moved - logs) < np.log(_SETTLED_WEIGHTS):
            return self.bound
        weights = np.exp(moved - moved.max()).tolist()
        return tuple(replace(x, weight=w) for x, w in zip(self.bound, weights, strict=True))


def _scales_by_target(
    cases: Sequence[Case], rival: Rival, initial: Model, options: Options
) -> dict[Target, Scales]:
    """The scales of each target. Cases that share a target also share its grid."""
    views = {case.target: case.view for case in cases}
    return {
        target: scales_for(target, view(initial), view(rival.origin), options.compiled)
        for target, view in views.items()
    }


def _widest(scales: Sequence[Scales], resumed: bool) -> Scales:
    """The first of the scales, with a range of rates that covers them all."""
    slowest, fastest = min(x.slowest for x in scales), max(x.fastest for x in scales)
    return scales[0]._replace(slowest=slowest, fastest=fastest, resumed=resumed)


def _with_refined_loss(bound: BoundCase, model: Model) -> BoundCase:
    loss = bound.loss.refined(bound.case.view(model))
    return bound if loss is None else replace(bound, loss=loss)


def _level(loss: Loss, model: Model) -> float:
    """The misfit, from the residuals so that no digits cancel; or the value, if there is none."""
    if loss.misfit_scale.is_relative and loss.has_residuals:
        return float(loss.linearize(model).cost) ** 0.5
    return float(loss(model))


def _agree(seen: float, true: float) -> bool:
    return abs(seen - true) <= _MISLED * abs(true) + 1e-10


def _is_same(first: BoundCase, second: BoundCase) -> bool:
    return first.loss is second.loss and first.weight == second.weight
