"""The task of a parametric system: one structure for all points, and a case at each of some.

The fit begins with cases at the centre of the ranges, at corners, and at the middle of each face of
their box. It then takes in the points at which the model turns out to be worse.
`assessment/ranges.py` explains places and shares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from jaxred.assessment.family import FamilyTargets
from jaxred.assessment.ranges import Place
from jaxred.assessment.scores import Assessment, Reduced
from jaxred.errors import InputError
from jaxred.losses.h2 import H2
from jaxred.losses.step import Step
from jaxred.losses.views import AtPoint, View
from jaxred.pipeline.goals import Levelled, OneLoss
from jaxred.pipeline.options import Options
from jaxred.pipeline.rivals import SystemRival
from jaxred.pipeline.tasks import Case, Delivery, Goal, Judge, Rival, RivalWithoutInvariant
from jaxred.structures.affine import Affine
from jaxred.structures.affine_start import affine_start
from jaxred.structures.model_class import Scales
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import Structure
from jaxred.surrogate.quadrature import REACH, own_grid
from jaxred.surrogate.step_responses import Window
from jaxred.systems.model import Model, off_diagonal, permuted
from jaxred.systems.parametric_model import Family, term_shares

_REFUSED = ("start", "keep", "shift", "keep_edges", "match_gain", "track_states", "exact")
# With more corners than this, the fit begins with some of them and takes in others as it must.
_FIRST_CORNERS = 8
# A point joins the fit if its error is this many times the worst of those that are in it.
_WORSE = 1.15
# At most so many for each parameter join at a time, since every iteration then works at each.
_JOINING = 1


def check_options(options: Options) -> None:
    """Refuse the options that a parametric reduction cannot honour."""
    if refused := [name for name in _REFUSED if getattr(options, name)]:
        raise InputError(
            f"--{refused[0].replace('_', '-')} ({refused[0]}=) does not apply to a parametric "
            "system. Leave it out, or reduce one point with --at"
        )
    if options.structure not in (None, "positive", "reciprocal"):
        raise InputError("a parametric model's --structure (structure=) is positive or reciprocal")
    if options.compiled or not options.method.managed:
        raise InputError(
            "a parametric system takes the default --method (method=) or LevenbergMarquardt, and "
            "a --loss (loss=) made of those in jaxred.losses"
        )


class FamilyTask:
    """The `Task` of a parametric system, but for `aggregates`, which a subclass defines.

    That method needs the full matrices, so it differs between one process and the PETSc backend.
    """

    def __init__(self, targets: FamilyTargets, nodes: int) -> None:
        self.targets, self.orders = targets, range(1, nodes + 1)
        self.usual_goals: Sequence[Goal] = [OneLoss(H2()), Levelled()]

    @cached_property
    def first_corners(self) -> list[Place]:
        """The corners with which the fit begins.

        If there are many, they are those with none, one or all of the parameters at their highest.
        """
        corners = self.targets.ranges.corners
        if len(corners) <= _FIRST_CORNERS:
            return corners
        return [corner for corner in corners if sum(corner) in (0, 1, len(corner))]

    def adapted(self, goal: Goal) -> Goal:
        """Give the step loss one window for all points, in place of each point's own."""
        return goal.with_time_loss(lambda window: Step(window or self.targets.default_window))

    def aggregates(
        self, order: int | None, goal: Goal
    ) -> Iterator[tuple[SystemRival, list[Model]]]:
        """For each choice of clusters, the start at the centre and those at some corners.

        The first corner has every parameter at its lowest, and the others each raise one.
        """
        raise NotImplementedError

    def rivals(self, order: int | None, goal: Goal) -> Iterator[Rival]:
        surrogates = [self.targets.at(place).surrogate for place in self.first_corners]
        known = abs(np.concatenate([np.diag(x.form.A) for x in surrogates]))
        grid = own_grid(surrogates[0], least=0)
        for centre, corners in self.aggregates(order, goal):
            rates = np.append(known, [-np.diag(corner.A) for corner in corners])
            slowest, fastest = rates.min() / REACH, rates.max() * REACH
            scales = Scales(surrogates[0], grid, slowest, fastest, padded=False, resumed=True)
            assert isinstance(centre.model_class, Positive)
            structure, origin = affine_start(centre.model_class, centre.start, corners, scales)
            yield _FamilyRival(self.targets, centre, structure, origin, origin)

    def view_at(self, place: Place) -> View:
        """From a rival's model to the model at one place."""
        return AtPoint(term_shares(self.targets.ranges.shares(place)))

    def _cases_at(self, goal: Goal, places: Sequence[Place]) -> list[Case]:
        distinct = dict.fromkeys(places)
        return [case for x in distinct for case in goal.cases(self.targets.at(x), self.view_at(x))]

    def cases(self, goal: Goal, rival: Rival) -> list[Case]:
        """The cases at the centre, the first corners and the middle of each face.

        A model that is fitted at the corners alone can be ten times worse between them.
        """
        ranges = self.targets.ranges
        return self._cases_at(goal, [ranges.centre, *self.first_corners, *ranges.faces])

    def worse_cases(self, goal: Goal, cases: Sequence[Case], model: Model) -> list[Case]:
        """The cases at the worst points that a quick search of the ranges finds."""
        targets, ranges = self.targets, self.targets.ranges
        names = {case.loss.name for case in cases}
        kinds = names & {"h2", "step", "steady"} or {"h2", "step"}
        window = goal.summary.judged_window

        @cache
        def error(place: Place) -> float:
            at_point = self.view_at(place)(model)
            return max(targets.errors(place, at_point, window).of_kind(kind) for kind in kinds)

        fitted = set(targets.places_of(case.target for case in cases))
        places = ranges.spread(quick=True)
        places.append(ranges.climb(max(places, key=error), error))
        enough = _WORSE * max(map(error, fitted))
        worse = sorted((x for x in places if error(x) > enough), key=error, reverse=True)
        return self._cases_at(goal, ranges.apart(worse)[: _JOINING * ranges.count])

    def deliver(self, rival: Rival, best: Model, last: Model, judge: Judge) -> Delivery:
        return rival.deliver(best, last, judge)

    def assess(self, reduced: Reduced, window: Window | None) -> Assessment:
        return self.targets.assess(reduced, window)

    def h2_error(self, reduced: Reduced) -> float:
        """The largest relative H2 error at the centre and the first corners."""
        ranges = self.targets.ranges
        models = {
            x: self.targets.model_at(reduced, x) for x in (ranges.centre, *self.first_corners)
        }
        return max(self.targets.errors(place, model, None).h2 for place, model in models.items())


@dataclass(frozen=True)
class _FamilyRival(RivalWithoutInvariant):
    """The `Rival` of a parametric system. All points share its states and their units.

    The A of its models is a stack of r-by-r matrices. The first has every parameter at its lowest,
    and each other one raises one parameter to its highest.

    Attributes:
        centre: the rival at the centre of the ranges, which has the pattern and the clusters.
        affine: the structure.
    """

    targets: FamilyTargets
    centre: SystemRival
    affine: Affine
    origin: Model
    initial: Model

    @property
    def pattern(self) -> Model:
        return self.centre.pattern

    def structure(self, initial: Model, scales: Scales) -> Structure:
        return self.affine

    def resumed_at(self, model: Model) -> Rival:
        return replace(self, initial=model)

    def _reduced(self, model: Model) -> Reduced:
        """Turn a stack into a `Family`: the lowest A, and the term that each parameter adds."""
        order = self.centre.listed_order
        # A difference of equal edges can round to below zero.
        added = (x - np.minimum(off_diagonal(x), 0) for x in model.A[1:] - model.A[0])
        terms = np.array([model.A[0], *added])[:, order][:, :, order]
        listed = permuted(model._replace(A=model.A[0]), order)
        return Reduced(listed, family=Family(self.targets.parameters, terms))

    def deliver(self, best: Model, last: Model, judge: Judge) -> Delivery:
        ranges = self.targets.ranges
        at_centre = AtPoint(term_shares(ranges.shares(ranges.centre)))(best)

        delivery = self.centre.delivery(at_centre, at_centre, rescaled=False, notes=[])
        model, final, initial, origin = map(self._reduced, (best, last, self.initial, self.origin))
        return delivery._replace(model=model, last=final, initial=initial, origin=origin)
