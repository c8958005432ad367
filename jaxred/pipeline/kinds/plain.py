"""The task of one linear system: a single case for each loss, and one more for tracked states.

This is the simplest `Task`, and the tasks of chains and of initial states are built on it.
`tasks.py` says what each member is for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import cast

from jaxred.assessment.linear import Errors, assess_linear
from jaxred.assessment.scores import Assessment, Reduced
from jaxred.errors import InputError
from jaxred.losses.h2 import H2
from jaxred.losses.step import check_known
from jaxred.losses.tracking import TrackedOutputs, TrackedStates
from jaxred.losses.views import WHOLE, Inputs, View
from jaxred.pipeline.goals import Levelled, OneLoss
from jaxred.pipeline.options import Options
from jaxred.pipeline.rivals import SystemRival
from jaxred.pipeline.starts import Starts
from jaxred.pipeline.tasks import Case, Delivery, Goal, Judge, Rival
from jaxred.start.aggregation import Start
from jaxred.start.kron import port_nodes
from jaxred.start.ordering import Numbering, canonical_states, numbered, reordered
from jaxred.structures.choice import model_class_for
from jaxred.structures.model_class import ModelClass
from jaxred.surrogate.compression import TOLERANCE
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.step_responses import Window
from jaxred.surrogate.target import MixedInputs, Target
from jaxred.systems.model import Model, permuted
from jaxred.systems.positivity import require_positive
from jaxred.systems.system import System


def canonical_rival(
    model_class: ModelClass, numbering: Numbering, options: Options, start: Start, initial: Model
) -> SystemRival:
    """The rival for a start, with its states in the canonical order if the numbering allows.

    That order does not depend on the labels of the clusters, so neither does the fit.
    """
    if numbering.canonical:
        order = canonical_states(start.model, model_class.full.shift)
        start, initial = reordered(start, order), permuted(initial, order)
    return SystemRival(model_class, numbering, options, start, initial)


class SystemTask:
    """The `Task` of a positive system. Making it checks the system and settles its shift.

    Args:
        driven: the inputs that are judged, if further columns of B stand for something else.

    Attributes:
        compressor: the target with all the columns of B.
        target, view: the part of the system and of the model that has the driven inputs.
    """

    def __init__(self, system: System, options: Options, driven: Inputs | None = None) -> None:
        system = require_positive(system)
        inner, self.numbering = numbered(system, options.labels(system), options.renumbered)
        self.options, self.model_class = options, model_class_for(inner, options)
        self.compressor = Compressor(self.model_class.full, options.tolerance or TOLERANCE)
        self.target: Target = (
            MixedInputs(self.compressor, driven.mixing) if driven else self.compressor
        )
        self.view: View = driven or WHOLE
        # The starts for each goal, by its id. They keep the nodes' responses between orders.
        self._starts: dict[int, Starts] = {}

    @property
    def usual_goals(self) -> Sequence[Goal]:
        if self.options.track_states and self.options.method.managed:
            return [OneLoss(TrackedOutputs())]
        return [OneLoss(H2()), Levelled()]

    @property
    def orders(self) -> range:
        system = self.model_class.full.system
        # A Kron start keeps every node that has a port.
        least = len(port_nodes(system)) if self.options.start == "kron" else 1
        return range(least, system.nodes + 1)

    def adapted(self, goal: Goal) -> Goal:
        return goal

    def rivals(self, order: int | None, goal: Goal) -> Iterator[Rival]:
        if (starts := self._starts.get(id(goal))) is None:
            probes = partial(goal.summary.probes, self.target)
            starts = self._starts[id(goal)] = Starts(
                self.model_class, self.options, self.numbering, probes
            )
        return (self.rival(start, initial) for start, initial in starts.of_order(order))

    def rival(self, start: Start, initial: Model) -> SystemRival:
        """The rival for a start and the generator at which its fit begins."""
        rival = canonical_rival(self.model_class, self.numbering, self.options, start, initial)
        if self.options.renumbered and start.readout is not None:
            # Delivery needs the steady state. It is solved for in the background, once the
            # surrogate is made, since the fit then leaves a core idle.
            _ = self.compressor.surrogate
            self.model_class.full.begin_steady_state()
        if not self.model_class.tracked:
            return rival
        if (readout := rival.start.readout) is None:
            raise InputError("states can follow clusters only if there are some; give --clusters")
        return replace(rival, cluster_responses=cache(lambda: self.compressor.of_states(readout)))

    def cases(self, goal: Goal, rival: Rival) -> list[Case]:
        return [*goal.cases(self.target, self.view), *self.state_cases(rival)]

    def state_cases(self, rival: Rival) -> list[Case]:
        """The case that makes the states follow their clusters, if they are tracked."""
        if (clusters := cast(SystemRival, rival).cluster_responses) is None:
            return []
        weight = float(self.options.track_states or 1)
        return [Case(self.compressor, WHOLE, TrackedStates(clusters(), weight), weight**2)]

    def worse_cases(self, goal: Goal, cases: Sequence[Case], model: Model) -> list[Case]:
        return []

    def deliver(self, rival: Rival, best: Model, last: Model, judge: Judge) -> Delivery:
        return rival.deliver(best, last, judge)

    def assess(self, reduced: Reduced, window: Window | None) -> Assessment:
        if window is not None:
            check_known(self.target.step_responses, window)
        scores = assess_linear(self.target, reduced.model, window, reduced.feedthrough)
        return replace(scores, notes=(*self.compressor.shortfall(), *scores.notes))

    def h2_error(self, reduced: Reduced) -> float:
        return Errors(self.target, reduced.model).h2
