"""From a system and its options to the problems that a method works on."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.h2 import QuadratureH2
from jaxred.losses.tracking import tracking
from jaxred.methods.problem import Problem, with_bound_loss
from jaxred.methods.status import Run, Status
from jaxred.pipeline.checking import checked_fit
from jaxred.pipeline.delivery import level, shifted_back
from jaxred.pipeline.options import Options
from jaxred.pipeline.starts import Starts
from jaxred.pipeline.tasks import Fit, Orders, Trial
from jaxred.start.aggregation import Start
from jaxred.start.kron import port_nodes
from jaxred.start.ordering import Numbering, canonical_states, numbered, reordered
from jaxred.structures.choice import model_class_for
from jaxred.structures.model_class import EXACT, ModelClass, Scales, mismatch
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.floor import floors
from jaxred.surrogate.quadrature import REACH, build_grid
from jaxred.systems.model import Model, part_roots, permuted
from jaxred.systems.positivity import require_positive
from jaxred.systems.system import System

# Most problems need no more frequencies than this, and so share their compiled programs.
_SHARED_GRID = 64
# The share by which a finer grid or surrogate must change the misfit to be worth a refit.
_MISLED = 0.005
# A second start has fewer edges. It is kept if its error is negligible, or within this factor.
_NEGLIGIBLE = 1e-4
_WORTH_AN_INVARIANT = 2.0


@dataclass(frozen=True)
class SystemTask:
    """The reduction of one system."""

    options: Options
    numbering: Numbering
    model_class: ModelClass
    compressor: Compressor

    @staticmethod
    def of(system: System, options: Options) -> "SystemTask":
        """Check a system, and settle its shift and the class of its models."""
        system = require_positive(system)
        inner, numbering = numbered(system, options.labels(system), options.renumbered)
        model_class = model_class_for(inner, options)
        compressor = Compressor(model_class.full, options.tolerance)
        return SystemTask(options, numbering, model_class, compressor)

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.model_class, self.compressor, self.options, self.numbering)

    def trial(self, start: Start, initial: Model) -> "SystemTrial":
        if self.numbering.canonical:
            order = canonical_states(start.model, self.model_class.full.shift)
            start, initial = reordered(start, order), permuted(initial, order)
        clusters = None
        if self.model_class.tracked:
            if start.readout is None:
                raise InputError(
                    "states can follow clusters only if there are some; give --clusters"
                )
            clusters = self.compressor.of_states(start.readout)
        return SystemTrial(self, self.model_class, start, initial, initial, clusters)

    def trials(self, order: int | None) -> Iterator[Trial]:
        return (self.trial(start, initial) for start, initial in self.starts.of_order(order))

    def orders(self, target: float) -> Orders:
        system = self.model_class.full.system
        least = len(port_nodes(system)) if self.options.start == "kron" else 1
        return orders_for(next(self.trials(least)).problem, target, least, system.nodes)


def orders_for(problem: Problem, target: float, least: int, most: int) -> Orders:
    """From the problem of any order."""
    errors, objective = problem.loss.target_errors(problem.start), problem.objective
    if not errors:
        raise InputError(
            "this loss has no error to compare with --target-error (target_error=). Give an "
            "order, or define `measure` in a subclass of Loss"
        )
    if "h2" not in errors or not objective.has_residuals:
        return Orders(least, least, most)
    surrogate = Surrogate.of_native(objective.system, objective.time)
    # The floor is for the shifted system, as the target is.
    possible = int(np.argmax(floors(replace(surrogate, error=float(objective.error))) <= target))
    return Orders(max(least, possible), surrogate.likely_order(target), most)


@dataclass(frozen=True)
class SystemTrial:
    task: SystemTask
    model_class: ModelClass
    start: Start
    initial: Model  # a resumed run begins away from its start,
    begin: Model  # and a refinement away from that
    clusters: Surrogate | None  # of what the states should be
    frequencies: int = 0  # the fewest on the grid

    @cached_property
    def scales(self) -> Scales:
        full, surrogate, begin = self.model_class.full, self.task.compressor.surrogate, self.begin
        poles = np.linalg.eigvals(full.time.equivalent(full.to_problem(begin)).A)
        known, compiled = np.diag(surrogate.form.A), self.task.options.compiled
        top = max(part_roots(x.A).max() for x in (begin, self.start.model)) - full.shift
        slowest = min(-known.real.max(), -top * full.time.step) / REACH
        fastest = max(abs(known).max(), abs(np.diag(begin.A) - full.shift).max()) * REACH
        least = max(self.frequencies, _SHARED_GRID * compiled)
        grid = build_grid(surrogate, poles, slowest, fastest, least)
        return Scales(surrogate, grid, slowest, fastest, compiled)

    @cached_property
    def problem(self) -> Problem:
        """Of the shifted system. Unless it is to be compiled, it never loads JAX."""
        full, options, start = self.model_class.full, self.task.options, self.start
        surrogate, grid = self.scales[:2]
        objective = QuadratureH2.of(self.task.compressor, grid)
        if options.compiled:
            from jaxred.losses.gramians import exact_objective, surrogate_objective

            norm = objective.norm
            objective = (
                exact_objective(full, norm) if options.exact else surrogate_objective(objective)
            )
        structure = self.model_class.structure(start, self.begin, self.scales)
        begin, origin = map(full.to_problem, (self.begin, start.model))
        problem = Problem(
            objective, begin, start.pattern, objective.norm, objective.shift, structure
        )
        problem = problem.with_loss(options.loss)
        if self.clusters is None:
            return problem
        weight = float(options.track_states or 0)
        term = tracking(problem, surrogate, self.clusters, grid, origin, weight)
        return with_bound_loss(problem, problem.loss + term)

    def measure(self, model: Model) -> float:
        delivered = shifted_back(self.model_class, self.start, model)
        return float(self.problem.loss.measure(self.model_class.full.to_problem(delivered)))

    def refined(self, model: Model) -> Trial | None:
        compressor, problem = self.task.compressor, self.problem
        if (error := compressor.surrogate.relative_error(model)) == np.inf:
            return None
        finer = replace(self, begin=self.model_class.full.from_problem(model))
        samples, changed = problem.objective.samples, compressor.refine_for(error)
        if samples is not None and not _agree(float(samples.linearize(model).cost) ** 0.5, error):
            finer, changed = replace(finer, frequencies=len(samples.points) + 1), True
        if changed and not _agree(*(level(x.loss, model) for x in (problem, finer.problem))):
            return finer
        if (loss := problem.loss.refined(model)) is None:
            return None
        vars(finer)["problem"] = replace(with_bound_loss(problem, loss), start=model)
        return finer

    def finished(self, fit: Callable[[Trial], tuple[Any, Run]]) -> Fit:
        full = self.model_class.full
        with ThreadPoolExecutor(1) as pool:
            # The steady state is not needed until the end, and the fit leaves a core idle.
            # A custom solver is never called from two threads.
            if self.task.options.renumbered and self.start.readout is not None:
                pool.submit(lambda: full.steady_state)
            trial, run = self._holding_invariant(fit)
        if trial.scales.surrogate is not self.task.compressor.surrogate:
            trial = replace(trial)  # so that the loss is bound to the finer one
        return checked_fit(trial, run)

    def _holding_invariant(self, fit: Callable[[Trial], tuple[Any, Run]]) -> tuple[Any, Run]:
        """A fit that holds the invariant, or failing that, one that ignores it."""
        model_class = self.model_class

        def holds(trial: SystemTrial, run: Run) -> bool:
            model = shifted_back(model_class, trial.start, run.model)
            return run.status == Status.INTERRUPTED or mismatch(model_class, model) <= EXACT

        def error(trial: SystemTrial, run: Run) -> float:
            return self.task.compressor.error_of(shifted_back(model_class, trial.start, run.model))

        if holds(*(first := fit(self))):
            return first
        second = None
        if self.task.options.start is None and (start := model_class.second_start(self.start)):
            second = fit(replace(self, start=start, initial=start.model, begin=start.model))
            second = second if holds(*second) else None
        if second and error(*second) <= _NEGLIGIBLE:
            return second
        # The invariant has then only cost accuracy, and the fit is better without it.
        plain = fit(replace(self, model_class=replace(model_class, enforced=False)))
        return second if second and error(*second) <= _WORTH_AN_INVARIANT * error(*plain) else plain


def _agree(seen: float, true: float) -> bool:
    return abs(seen - true) <= _MISLED * abs(true) + 1e-10
