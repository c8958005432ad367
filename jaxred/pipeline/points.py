"""The points of a parametric system at which a model is fitted and checked."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.checking import time_errors
from jaxred.pipeline.family import term_shares
from jaxred.pipeline.options import Options
from jaxred.systems.model import Model
from jaxred.systems.parametric import ParametricSystem, describe_point

# With few parameters, every point of a lattice is checked: so many along each range.
_LATTICE = {1: 9, 2: 5}
# With more, the corners, the centre, the middle of each face, and so many others for each.
_INNER_POINTS = 2
# A search for the worst point tries each parameter at these places along its range.
_LINE = (0, 0.25, 0.5, 0.75, 1)
_PRIMES = (2, 3, 5, 7, 11, 13)


@dataclass(frozen=True, eq=False)
class Point:
    family: ParametricSystem
    options: Options
    values: dict[str, float]

    @cached_property
    def task(self) -> SystemTask:
        """There are many points, so none holds on to its factors or its basis."""
        self.checked.compressor.release()
        return self.checked

    @cached_property
    def checked(self) -> SystemTask:
        try:
            task = SystemTask.of(self.family.at(**self.values), self.options)
            if (kind := task.model_class.full.stability.kind) != "stable":
                raise InputError(
                    f"the system is {kind}, and a family must be stable. Narrow the ranges"
                )
        except InputError as error:
            cause = str(error).partition(" Give --shift")[0]
            raise InputError(f"at {describe_point(self.values)}: {cause}") from error
        task.model_class.full.resolvent.release()
        return task

    def errors(self, model: Model, window: Any) -> list[float]:
        """Those of `family.ERRORS`."""
        compressor = self.task.compressor
        compressor.refine_for(compressor.error_of(model))
        found = time_errors(compressor, model, window)
        compressor.release()
        in_time = found["step_error"], found["steady_state_error"]
        return [compressor.error_of(model), *in_time, compressor.steps.peak_gain_error(model)]

    @cached_property
    def shares(self) -> np.ndarray:
        low, high = np.transpose([*self.family.ranges.values()])
        return np.asarray(
            term_shares(np.clip(([*self.values.values()] - low) / (high - low), 0, 1))
        )


def _along(fraction: float, low: float, high: float) -> float:
    """A range that spans decades is covered in logarithms."""
    if fraction in (0, 1):
        return high if fraction else low
    if low < 0:
        return low + fraction * (high - low)
    offset = 0.0 if low > 0 else 1e-2 * high
    return float((low + offset) * ((high + offset) / (low + offset)) ** fraction - offset)


def _halton(index: int, base: int) -> float:
    return (index % base + _halton(index // base, base)) / base if index else 0.0


def points_of(family: ParametricSystem, options: Options) -> list[Point]:
    """The centre, then the corners, and then others."""
    count, ranges = len(family.ranges), family.ranges.items()
    fractions: list[Any] = [0.5 + side * x for x in np.eye(count) for side in (-0.5, 0.5)]
    if count in _LATTICE:
        fractions += itertools.product(np.linspace(0, 1, _LATTICE[count]).tolist(), repeat=count)
    else:
        inner = range(2, _INNER_POINTS * count + 4)
        fractions += [[_halton(k, x) for x in _PRIMES[:count]] for k in inner]
    centre, *others = (
        {name: _along(x, *ends) for x, (name, ends) in zip(place, ranges, strict=True)}
        for place in ([0.5] * count, *fractions)
    )
    distinct = {tuple(x.values()): x for x in (centre, *family.corners(), *others)}
    return [Point(family, options, values) for values in distinct.values()]


def climb(points: list[Point], first: Point, error: Callable[[Point], float]) -> None:
    """Go along each parameter in turn to where the error is largest. `points` gains those tried."""
    here = first
    for name, ends in first.family.ranges.items():
        line = [here.values | {name: _along(x, *ends)} for x in _LINE]
        known = [x.values for x in points]
        points += [Point(first.family, first.options, x) for x in line if x not in known]
        here = max((here, *(x for x in points if x.values in line)), key=error)
