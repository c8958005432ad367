"""The points of a parametric system as targets, and the assessment of a model over its ranges."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Protocol, cast

import numpy as np

from jaxred.assessment.linear import Errors, assess_linear
from jaxred.assessment.ranges import Place, Ranges, end_offsets
from jaxred.assessment.scores import SURVEYED, Assessment, Reduced, Survey, has_positive_signs
from jaxred.errors import InputError
from jaxred.surrogate.compression import FINEST_TOLERANCE, Surrogate
from jaxred.surrogate.steps import Ports, StepResponses, Window
from jaxred.surrogate.target import SURROGATE_SHARE, Target
from jaxred.systems.model import Model, gain_of
from jaxred.systems.parameters import Ranges as ParameterRanges
from jaxred.systems.parameters import describe_point, values_at

# A parametric model is seldom better than 1e-3. The basis is refined if one comes near this.
_TOLERANCE = 2e-5
# The surrogates of so many points are kept, besides those that a fit holds.
KEPT_POINTS = 256
# These errors take long to find and are not graded. They are found where the others are worst, at
# the corners and the centre, and from the worst of those along each range.
_SLOW = ("peak_gain", "hinf")
_MOST_CORNERS = 16


class Basis(Protocol):
    """See `FamilyBasis`."""

    @property
    def ports(self) -> Ports: ...

    def refine(self, tolerance: float, at: np.ndarray | None = None) -> None: ...

    def surrogate(self, shares: np.ndarray) -> Surrogate: ...


class PointTarget:
    """The `Target` at one point."""

    shift = 0.0

    def __init__(self, family: "FamilyTargets", place: Place) -> None:
        self.family, self.place, self.is_positive = family, place, family.is_positive
        self.shares = family.ranges.shares(place)
        self._made: tuple[float, Surrogate] | None = None

    @property
    def surrogate(self) -> Surrogate:
        if self._made is None or self._made[0] != self.family.tolerance:
            self._made = self.family.tolerance, self.family.basis.surrogate(self.shares)
        return self._made[1]

    @property
    def steps(self) -> StepResponses:
        return StepResponses(self.surrogate.model, np.float64(0), self.family.basis.ports, None)

    @property
    def gain(self) -> np.ndarray:
        return gain_of(self.surrogate.model)

    def refine_for(self, error: float) -> bool:
        return self.family.refine_for(error)


class FamilyTargets:
    """A target at any place of a family, all from one basis.

    Args:
        parameters: the range of each, by its name.
    """

    def __init__(
        self,
        basis: Basis,
        parameters: ParameterRanges,
        is_positive: bool,
        tolerance: float | None,
    ) -> None:
        self.basis, self.parameters, self.is_positive = basis, parameters, is_positive
        self.tolerance = tolerance or _TOLERANCE
        basis.refine(self.tolerance)
        self.ranges = Ranges(end_offsets(len(parameters), self._change))
        self.at = lru_cache(KEPT_POINTS)(lambda place: PointTarget(self, place))

    def refine_for(self, error: float) -> bool:
        if self.tolerance <= max(SURROGATE_SHARE * error, FINEST_TOLERANCE):
            return False
        self.tolerance = max(SURROGATE_SHARE * error / 4, FINEST_TOLERANCE)
        self.basis.refine(self.tolerance)
        return True

    def _change(self, first: np.ndarray, second: np.ndarray) -> float:
        """The largest relative difference between the step responses at two points."""
        models = [self.basis.surrogate(shares).model for shares in (first, second)]
        steps = StepResponses(models[0], 0.0, self.basis.ports, None)
        in_time = abs(steps.errors(models[1], steps.default_window())).max()
        return float(max(in_time, steps.ports.errors(*map(gain_of, models[::-1])).max()))

    @cached_property
    def default_window(self) -> Window:
        """One that covers the default window of every corner."""
        windows = np.array([self.at(x).steps.default_window() for x in self.ranges.corners])
        return float(windows[:, 0].min()), float(windows[:, 1].max())

    @staticmethod
    def places_of(targets: Iterable[Target]) -> list[Place]:
        return [cast(PointTarget, target).place for target in targets]

    def values(self, place: Place) -> dict[str, float]:
        return values_at(self.parameters, self.ranges.shares(place))

    def model_at(self, reduced: Reduced, place: Place) -> Model:
        return reduced.at(self.values(place))

    def errors(self, place: Place, model: Model, window: Window | None) -> Errors:
        return Errors(self.at(place), model, window or self.default_window)

    def assess(self, reduced: Reduced, window: Window | None) -> Assessment:
        """Each error is the worst that a search of the ranges finds."""
        if reduced.family is None or reduced.family.ranges.keys() != self.parameters.keys():
            raise InputError(
                f"the system has the parameters {', '.join(self.parameters)}, and the model must "
                "have the same. To assess a model at one point, give --at, or system.at(...)"
            )
        ranges, window = self.ranges, window or self.default_window
        self.refine_for(
            self.errors(ranges.centre, self.model_at(reduced, ranges.centre), window).h2
        )
        table: dict[Place, dict[str, float]] = {}
        errors_at = lru_cache(8)(lambda x: self.errors(x, self.model_at(reduced, x), window))

        def error(place: Place, kind: str) -> float:
            if kind not in (row := table.setdefault(place, {})):
                for other in [kind] if kind in _SLOW else [x for x in SURVEYED if x not in _SLOW]:
                    row[other] = errors_at(place).of_kind(other)
            return row[kind]

        places = ranges.spread()
        worst: list[Place] = []
        for kind in SURVEYED:
            by_kind = partial(error, kind=kind)
            if kind in _SLOW:
                places = [*worst, ranges.centre, *ranges.corners[:_MOST_CORNERS]]
            top = ranges.climb(max(places, key=by_kind), by_kind, quick=kind in _SLOW)
            worst.append(ranges.summit(top, by_kind, quick=kind in _SLOW))

        places = sorted(table, key=lambda place: -table[place].get("step", 0))
        rows = np.array([[table[x].get(kind, np.nan) for kind in SURVEYED] for x in places])
        points = np.array([[*self.values(place).values()] for place in places])
        survey = Survey(tuple(self.parameters), points, rows)
        shown = assess_linear(self.at(places[0]), self.model_at(reduced, places[0]), window)
        h2, step, steady, peak_gain, hinf = np.nanmax(rows, axis=0).tolist()
        corners = [self.model_at(reduced, place) for place in ranges.corners]
        note = (
            f"The errors are the worst of a search over {len(places)} points of the ranges. "
            f"A single model is shown at {describe_point(survey.point(0))}."
        )
        return replace(
            shown,
            relative_h2_error=h2,
            step_error=step,
            steady_state_error=steady,
            peak_gain_error=peak_gain,
            hinf_error=hinf,
            is_stable=h2 < np.inf,
            is_positive=all(has_positive_signs(model, discrete=False) for model in corners),
            h2_norm=max(self.at(place).surrogate.norm for place in (*worst, *ranges.corners)),
            survey=survey,
            notes=(*shown.notes, note),
        )
