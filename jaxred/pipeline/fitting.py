"""One fit from one start, checked apart from what it was fitted on."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxred.methods.driver import Progress, drive
from jaxred.methods.loop import Run
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Status
from jaxred.pipeline import diagnosis
from jaxred.pipeline.assembly import Assembler
from jaxred.pipeline.delivery import shifted_back, without_dead_edges
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start
from jaxred.structures.family import EXACT, Family
from jaxred.surrogate.compression import FINEST_TOLERANCE
from jaxred.systems.model import Model, as_numpy, is_stable, shift_model, violation

# The surrogate's error adds to the reported one at worst in full, so this keeps that within 2%.
_SURROGATE_SHARE = 0.02
_GRID_MISMATCH = 0.005
_ROUNDS = 4


def uses_jax(method: Method, options: Options) -> bool:
    """Whether some part needs it. If none does, the fit runs at once on NumPy's arrays."""
    own_structure = not (options.structure is None or isinstance(options.structure, str))
    eager = method.eager and options.loss.eager and not options.loss.sees_states
    return options.exact or own_structure or not eager


class Fit(NamedTuple):
    result: Result
    score: float  # by the measure of what was minimised


@dataclasses.dataclass(frozen=True)
class Fitter:
    assembler: Assembler
    method: Method
    limit: int
    progress: Progress | None

    def __call__(self, start: Start, initial: Model) -> Fit:
        family, full = self.assembler.family, self.assembler.full
        # First, so that its refusals come at once and its memory is free for the steady state.
        _ = self.assembler.reference.surrogate
        with ThreadPoolExecutor(1) as pool:
            # The steady state is not needed until the end, and the fit leaves a core idle.
            # A custom solver is never called from two threads.
            wanted = self.method.polished and family.reads_steady_state
            if wanted and start.readout is not None and not callable(full.solver):
                pool.submit(lambda: full.steady_state)
            problem, run = self._run(family, start, initial)
            if family.mismatch(shifted_back(family, start, run.model)) > EXACT:
                # The equality has then only cost accuracy, and the fit is better without it.
                problem, run = self._run(
                    dataclasses.replace(family, enforced=False), start, initial
                )
        return self._checked(problem, run, start, initial)

    def _run(self, family: Family, start: Start, begin: Model) -> tuple[Problem, Run]:
        """Fit, and carry on with a finer grid or surrogate for as long as either hides error."""
        assembler, reference = self.assembler, self.assembler.reference
        histories: list[History] = []
        best, done, frequencies = None, 0, 0
        compiled = uses_jax(self.method, assembler.options)
        for _ in range(_ROUNDS):
            problem = assembler.problem(
                family, start, begin, compiled=compiled, frequencies=frequencies
            )
            self.method.check(problem)
            run = drive(problem, self.method, self.limit - done, self.progress)
            history = History(*(x[bool(histories) :] for x in run.history))
            if histories:
                history = history._replace(
                    solves=history.solves + histories[-1].solves.max(initial=0)
                )
            histories.append(history)
            done += int(run.iterations)
            error = reference.surrogate.relative_error(run.model)
            if best is None or error <= reference.surrogate.relative_error(best):
                best = run.model
            if run.status in (Status.INTERRUPTED, Status.INFEASIBLE) or error == np.inf:
                break
            wanted = _SURROGATE_SHARE * error
            refined = reference.surrogate.error > wanted and reference.refine(
                max(wanted / 2, FINEST_TOLERANCE)
            )
            on_grid = self.method.polished and problem.loss is problem.objective
            if not on_grid or done == self.limit:
                break
            # A finer surrogate alone moves the error by little; only then is a refit worth it.
            moved = reference.surrogate.relative_error(run.model) if refined else error
            seen = float(run.relative_h2_error)
            if abs(moved - seen) <= _GRID_MISMATCH * moved + 1e-10:
                break
            if abs(error - seen) > _GRID_MISMATCH * error:
                frequencies = len(problem.objective.on_grid.points) + 1
            begin = assembler.full.from_problem(best)
        history = History(*map(np.concatenate, zip(*histories, strict=True)))
        assert best is not None
        if len(histories) > 1:
            # Earlier entries were measured on a grid or surrogate since found too coarse.
            history = history._replace(
                error=np.maximum.accumulate(history.error[::-1])[::-1],
                f=np.maximum.accumulate(history.f[::-1])[::-1],
            )
            run = run._replace(model=best, last=best)
        return problem, run._replace(iterations=done, history=history)

    def _score(self, problem: Problem, model: Model) -> float:
        if problem.loss is problem.objective:
            return self.assembler.reference.error_of(model)
        return float(problem.loss.measure(self.assembler.full.to_problem(model)))

    def _delivered(self, problem: Problem, start: Start, fitted: Model) -> Model:
        family = self.assembler.family
        model = shifted_back(family, start, fitted)
        if not self.method.polished or self.assembler.reference.error_of(model) == np.inf:
            return model

        def in_units(model: Model) -> Model:
            return model if problem.loss.sees_states else family.in_cluster_units(start, model)

        model = in_units(model)
        return in_units(without_dead_edges(family, start, model, lambda x: self._score(problem, x)))

    def _checked(self, problem: Problem, run: Run, start: Start, initial: Model) -> Fit:
        family, full, reference = (
            self.assembler.family,
            self.assembler.full,
            self.assembler.reference,
        )
        system, surrogate, native = full.system, reference.surrogate, full.given_time.native
        model = self._delivered(problem, start, run.model)
        same = all(map(np.array_equal, run.model, run.last))
        last = model if same else self._delivered(problem, start, run.last)
        error, initial_error = reference.error_of(model), reference.error_of(initial)
        notes = [*system.notes, *start.notes, *diagnosis.about_shift(full)]
        notes += self.method.explain(problem, run)
        if full.shift and not self.method.polished:
            notes += diagnosis.about_repair(float(run.relative_h2_error), error, initial_error)
        status, excess = Status(int(run.status)), violation(model, start.pattern)
        if excess > 0 or not is_stable(shift_model(model, full.shift).A) or error == np.inf:
            status = Status.INFEASIBLE
        score, initial_score = (self._score(problem, x) for x in (model, initial))
        mismatch, initial_mismatch = family.mismatch(model), family.mismatch(initial)
        # Only a gain or a long-run value that the start misses is worth a larger error.
        if status.success and score > initial_score and not mismatch <= EXACT < initial_mismatch:
            model, error, score, mismatch = initial, initial_error, initial_score, initial_mismatch
        if family.match_gain and mismatch > EXACT and status.success:
            status = Status.TARGET_MISSED
        notes += diagnosis.about_equality(family.equality, mismatch)
        notes += diagnosis.about_surrogate(reference, error, _SURROGATE_SHARE)
        partition = start.partition
        result = Result(
            model=as_numpy(native(model)),
            last=as_numpy(native(last)),
            initial=as_numpy(native(initial)),
            origin=as_numpy(native(start.model)),
            D=system.D.copy(),
            pattern=as_numpy(start.pattern),
            clusters=partition.states if partition else np.zeros(0, int),
            kept_nodes=start.kept_nodes.copy(),
            cluster_names=partition.names if partition else tuple(map(str, range(len(model.A)))),
            node_names=system.node_names,
            input_names=system.input_names,
            output_names=system.output_names,
            method=str(self.method.name),
            status=status,
            history=run.history,
            relative_h2_error=error,
            initial_relative_h2_error=initial_error,
            h2_norm=surrogate.norm,
            surrogate_error=surrogate.error,
            surrogate=as_numpy(surrogate.native),
            surrogate_route=surrogate.route,
            shift=full.shift,
            keep_edges=family.keep_edges,
            match_gain=family.match_gain,
            constraint_violation=excess,
            notes=tuple(notes),
            **family.fields(start, model),
        )
        return Fit(result, score)
