"""What a reduction makes small: one loss, or the largest of three errors.

Both classes implement `Goal`. A task applies its goal to each of its targets, to get the cases of a
fit. `options.py` gives the goals their names.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from jaxred.losses.h2 import H2
from jaxred.losses.protocol import Loss
from jaxred.losses.steady import SteadyState
from jaxred.losses.step import Step
from jaxred.losses.views import View
from jaxred.pipeline.tasks import Case, Goal
from jaxred.surrogate.step_responses import Window
from jaxred.surrogate.target import Target

# Once a fit has given up a slow or weak response, no weight brings it back. So the step loss
# begins with more weight than it is likely to need, and comes down.
_FIRST_STEP_WEIGHT = 30.0


@dataclass(frozen=True)
class OneLoss:
    """The goal of minimising one loss, which makes one case for each target."""

    summary: Loss

    @property
    def name(self) -> str:
        return self.summary.name

    def with_time_loss(self, make: Callable[[Window | None], Loss]) -> Goal:
        return OneLoss(self.summary.with_time_loss(make))

    def cases(self, target: Target, view: View) -> list[Case]:
        return [Case(target, view, self.summary)]


@dataclass(frozen=True)
class Levelled:
    """The largest of the H2, step and steady-state errors.

    Each is a case of its own, so the fit moves their weights until none stands out.
    """

    in_time: Loss = field(default_factory=Step)

    name = "levelled"

    @property
    def summary(self) -> Loss:
        return H2() + self.in_time

    def with_time_loss(self, make: Callable[[Window | None], Loss]) -> Goal:
        return Levelled(self.in_time.with_time_loss(make))

    def cases(self, target: Target, view: View) -> list[Case]:
        cases = [Case(target, view, H2()), Case(target, view, self.in_time, _FIRST_STEP_WEIGHT)]
        if target.gain is not None:
            cases.append(Case(target, view, SteadyState(target.gain)))
        return cases
