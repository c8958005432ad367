"""Reducing a parametric system: one structure for all points, and a sum of their losses."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.at_point import AtPoint, mixed
from jaxred.losses.protocol import Sum
from jaxred.losses.step import Step
from jaxred.methods.problem import Problem, with_bound_loss
from jaxred.methods.status import Run, Status
from jaxred.pipeline.assembly import SystemTask, SystemTrial, orders_for
from jaxred.pipeline.checking import checked_fit
from jaxred.pipeline.family import Family
from jaxred.pipeline.options import Options
from jaxred.pipeline.order_search import search
from jaxred.pipeline.points import Point, Points
from jaxred.pipeline.result import Result
from jaxred.pipeline.starts import Starts
from jaxred.pipeline.tasks import Fit, Fitting, Orders, Trial
from jaxred.start.aggregation import Start
from jaxred.start.clustering import Responses
from jaxred.structures.affine import Affine
from jaxred.structures.affine_start import affine_start
from jaxred.systems.model import Model, is_stable, off_diagonal
from jaxred.systems.parametric import ParametricSystem, describe_point
from jaxred.trees import replace

_REFUSED = ("start", "keep", "shift", "keep_edges", "match_gain", "track_states", "exact")
# With more corners than this, the fit begins with some of them and takes in others as it must.
_FIRST_CORNERS = 8
# A point joins the fit if its error is this many times the worst of those that are in it.
_WORSE = 1.1
# At most so many for each parameter join at a time, since every iteration then works at each.
_JOINING = 2
# The least share of its weight that a point keeps when the weights are revised.
_LEAST_KEPT = 0.7


def reduce_family(family: ParametricSystem, fit: Fitting, options: Options) -> Result:
    if refused := [name for name in _REFUSED if getattr(options, name)]:
        raise InputError(
            f"--{refused[0].replace('_', '-')} ({refused[0]}=) does not apply to a parametric "
            "system. Leave it out, or reduce one point with --at"
        )
    if options.structure not in (None, "positive", "reciprocal"):
        raise InputError("a parametric model's --structure (structure=) is positive or reciprocal")
    if options.compiled or not options.method.polished:
        raise InputError(
            "a parametric system takes the default --method (method=) or LevenbergMarquardt, and "
            "a --loss (loss=) made of those in jaxred.losses"
        )
    return search(_FamilyTask(family, options), fit, options)


class _FamilyTask:
    def __init__(self, family: ParametricSystem, options: Options) -> None:
        # All points share the nodes, the states and their units, so none is polished by itself.
        options = dataclasses.replace(options, method=replace(options.method, polished=False))
        self.family, self.points = family, Points(family, options)
        self.centre, self.corners = self.points.centre, self.points.corners
        for corner in self.corners:
            _ = corner.checked  # a bad one is refused before any work is done
        self.axes = [self.corners[k] for k in (0, *2 ** np.arange(len(family.ranges))[::-1])]
        self.first = (
            self.corners if len(self.corners) <= _FIRST_CORNERS else [*self.axes, self.corners[-1]]
        )
        self.loss = options.loss
        if isinstance(self.loss, Step) and self.loss.window is None:
            first, last = np.transpose(
                [x.task.compressor.steps.default_window() for x in self.first]
            )
            self.loss = Step((first.min(), last.max()))

    def at(self, point: Point, start: Start, model: Model) -> SystemTrial:
        """The trial of one point, whose problem has the loss that is bound there."""
        task = dataclasses.replace(
            point.task, options=dataclasses.replace(point.options, loss=self.loss)
        )
        return task.trial(start._replace(model=model), model)

    @cached_property
    def starts(self) -> Starts:
        """Their clusters are chosen by the responses at the corners."""
        centre = self.centre.task
        options = dataclasses.replace(centre.options, loss=self.loss)
        tasks = [dataclasses.replace(x.task, options=options) for x in self.first]

        def responses() -> Responses:
            reached, seen, ports = zip(*map(_responses, tasks), strict=True)
            return Responses(np.hstack(reached), np.hstack(seen), ports[0] * len(tasks) ** 0.5)

        return Starts(centre.model_class, centre.compressor, options, centre.numbering, responses)

    def trials(self, order: int | None) -> Iterator[Trial]:
        for start, _ in self.starts.of_order(order):
            if len(start.kept_nodes):
                continue  # eliminating nodes is not affine in the parameters
            assert start.partition is not None
            corners = [x.task.model_class.aggregate(start.partition).model for x in self.axes]
            scales = [self.at(x, start, start.model).scales for x in self.first]
            widest = scales[0]._replace(
                slowest=min(x.slowest for x in scales), fastest=max(x.fastest for x in scales)
            )
            structure, model = affine_start(self.centre.task.model_class, start, corners, widest)
            # Fitted at the corners alone, a model can be ten times worse between them.
            fitted = dict.fromkeys((self.centre, *self.first, *self.points.faces), 1.0)
            yield _FamilyTrial(self, start, structure, model, model, fitted, {})

    def orders(self, target: float) -> Orders:
        start, nodes = next(self.starts.of_order(1))[0], self.family.nodes
        found = [
            orders_for(self.at(x, start, start.model).problem, target, 1, nodes) for x in self.first
        ]
        return Orders(*map(max, zip(*found, strict=True)))


def _responses(task: SystemTask) -> Responses:
    found = task.starts.responses()
    task.compressor.release()
    return found


@dataclass(frozen=True)
class _FamilyTrial:
    task: _FamilyTask
    start: Start
    structure: Affine
    initial: Model
    begin: Model
    fitted: dict[Point, float]  # with the weight of each
    known: dict[Point, Problem]  # the problem of each point, as far as it has been needed

    def _problem_at(self, point: Point) -> Problem:
        if point not in self.known:
            self.known[point] = self.task.at(
                point, self.start, mixed(self.initial, point.shares)
            ).problem
        return self.known[point]

    @cached_property
    def problem(self) -> Problem:
        parts = tuple(AtPoint(self._problem_at(x).loss, x.shares) for x in self.fitted)
        total = sum(self.fitted.values())
        centre = self._problem_at(self.task.centre)
        # Under another loss, the history has the H2 error at the centre.
        objective = AtPoint(centre.objective, self.task.centre.shares)
        loss = Sum(parts, tuple(x / total for x in self.fitted.values()))
        return replace(
            centre, objective=objective, start=self.begin, structure=self.structure, _loss=loss
        )

    def _measures(self, model: Model, points: Any) -> list[float]:
        return [float(self._problem_at(x).loss.measure(mixed(model, x.shares))) for x in points]

    def measure(self, model: Model) -> float:
        return max(self._measures(model, self.known or self.fitted))

    def _searched(self, model: Model, enough: float = np.inf) -> dict[Point, float]:
        """Each point's measure, worst first. Unless one is over `enough`, worse are looked for."""
        measure, points = cache(lambda x: self._measures(model, [x])[0]), self.task.points
        if max(map(measure, points)) <= enough:
            others = [x for x in points if x not in self.fitted]
            points.climb(max(others or points, key=measure), measure)
            if enough == np.inf:
                points.summit(points.climb(max(points, key=measure), measure), measure)
        return {x: measure(x) for x in sorted(points, key=measure, reverse=True)}

    def refined(self, model: Model) -> Trial | None:
        """The worst points join the fit, and each point counts more the worse it is."""
        if not 0 < (level := max(self._measures(model, self.fitted))) < np.inf:
            return None
        measures = self._searched(model, _WORSE * level)
        fitted = {
            x: weight * max(measures[x] / level, _LEAST_KEPT) for x, weight in self.fitted.items()
        }
        worse = [x for x in measures if measures[x] > _WORSE * level]
        fitted |= dict.fromkeys(
            worse[: _JOINING * len(self.task.family.ranges)], max(fitted.values())
        )
        known = dict(self.known)
        for point in fitted:
            if (loss := known[point].loss.refined(mixed(model, point.shares))) is not None:
                known[point] = with_bound_loss(known[point], loss)
        return dataclasses.replace(self, begin=model, fitted=fitted, known=known)

    def finished(self, fit: Callable[[Trial], tuple[Any, Run]]) -> Fit:
        run = fit(self)[1]
        points, stack = [*self._searched(run.model)], run.model.A
        # A difference of equal edges can round to below zero.
        added = (x - np.minimum(off_diagonal(x), 0) for x in stack[1:] - stack[0])
        terms = np.array([stack[0], *added])
        models = [run.model._replace(A=np.tensordot(x.shares, terms, 1)) for x in points]
        own = run._replace(model=models[0], last=models[0])
        result = checked_fit(self.task.at(points[0], self.start, models[0]), own).result
        if not all(is_stable(model.A) for model in models):
            return Fit(dataclasses.replace(result, status=Status.INFEASIBLE), np.inf)
        pairs = [*zip(points, models, strict=True)]
        table = np.array([point.errors(model, result.window) for point, model in pairs])
        values = np.array([[*x.values.values()] for x in points])
        family = Family(self.task.family.ranges, terms, values, table)
        initials = [mixed(self.initial, x.shares) for x in points]
        note = (
            f"The errors are the worst at {len(points)} points of the ranges, with every corner. "
            f"Whatever shows a single model shows that at {describe_point(points[0].values)}."
        )
        result = dataclasses.replace(
            result,
            family=family,
            initial=initials[0],
            origin=initials[0],
            relative_h2_error=float(family.errors("h2").max()),
            step_error=float(family.errors("step").max()),
            steady_state_error=float(family.errors("steady").max()),
            initial_relative_h2_error=max(
                x.task.compressor.error_of(y) for x, y in zip(points, initials, strict=True)
            ),
            h2_norm=max(x.task.compressor.surrogate.norm for x in points),
            notes=(*result.notes, note),
        )
        targets = (self._problem_at(x).loss.target_errors(model) for x, model in pairs)
        return Fit(result, max(error for x in targets for error in x.values()))
