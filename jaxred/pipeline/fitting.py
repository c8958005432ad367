"""One fit from one start, checked apart from what it was fitted on."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jaxred.optimize.gauss_newton import GaussNewton
from jaxred.optimize.loop import Method, Run
from jaxred.optimize.status import History, Status
from jaxred.pipeline import delivery, diagnosis
from jaxred.pipeline.assembly import ANY_SIZES, Demands, Sizes, assemble
from jaxred.pipeline.driver import Progress, drive
from jaxred.pipeline.preparation import Workspace
from jaxred.pipeline.result import Result
from jaxred.start.aggregation import Start
from jaxred.surrogate.compression import FINEST_TOLERANCE
from jaxred.systems.model import Model, as_numpy, is_stable, shift_model, violation

# The surrogate's error adds to the reported one at worst in full, so this keeps that within 2%.
_SURROGATE_SHARE = 0.02
_GRID_MISMATCH = 0.005
_ROUNDS = 4


@dataclass
class Fitter:
    workspace: Workspace
    method: Method
    demands: Demands
    limit: int
    exact: bool
    progress: Progress | None
    sizes: Sizes = ANY_SIZES

    def __call__(self, start: Start, initial: Model) -> Result:
        workspace, demands = self.workspace, self.demands
        dynamics, system = workspace.dynamics, workspace.dynamics.system
        # First, so that its refusals come at once and its memory is free for the steady state.
        _ = workspace.surrogate
        with ThreadPoolExecutor(1) as pool:
            # The steady state is not needed until the end, and compiling leaves a core idle.
            if self._reads_steady_state(start):
                pool.submit(lambda: dynamics.steady_state)
            run = self._run(start, initial, demands)
            if demands.constraint and not self._holds(start, run):
                demands = demands._replace(constraint=None)
                run = self._run(start, initial, demands)
        model = self._deliver(start, demands, run.model)
        # The default method's iterate is its best model, so there is no other to deliver.
        monotone = isinstance(self.method, GaussNewton)
        last = model if monotone else self._deliver(start, demands, run.last)
        error, initial_error = workspace.error_of(model), workspace.error_of(initial)
        fitted_error, status = error, Status(int(run.status))
        excess = violation(model, start.pattern)
        if excess > 0 or not is_stable(shift_model(model, dynamics.shift).A) or error == np.inf:
            status = Status.INFEASIBLE
        mismatch, initial_mismatch = (
            delivery.held_mismatch(dynamics, self.demands, x) for x in (model, initial)
        )
        # Only a gain or a long-run value that the start misses is worth a larger error.
        bought = mismatch <= delivery.HELD_TOLERANCE < initial_mismatch
        if status.success and error > initial_error and not bought:
            model, error, mismatch = initial, initial_error, initial_mismatch
        missed = self.demands.constraint == "gain" and mismatch > delivery.HELD_TOLERANCE
        if missed and status.success:
            status = Status.TARGET_MISSED
        notes = (
            *system.notes,
            *start.notes,
            *diagnosis.about_shift(dynamics),
            *diagnosis.about_run(self.method, dynamics, start, run, fitted_error, initial_error),
            *diagnosis.about_constraint(self.demands.constraint, mismatch),
            *diagnosis.about_surrogate(workspace, error, _SURROGATE_SHARE),
        )
        partition, surrogate = start.partition, workspace.surrogate
        return Result(
            model=as_numpy(model),
            last=as_numpy(last),
            initial=as_numpy(initial),
            origin=as_numpy(start.model),
            D=system.D.copy(),
            pattern=as_numpy(start.pattern),
            clusters=partition.states if partition else np.zeros(0, int),
            kept_nodes=start.kept_nodes.copy(),
            cluster_names=partition.names if partition else tuple(map(str, range(len(model.A)))),
            node_names=system.node_names,
            input_names=system.input_names,
            output_names=system.output_names,
            method=self.method.name,
            status=status,
            history=run.history,
            relative_h2_error=error,
            initial_relative_h2_error=initial_error,
            h2_norm=surrogate.norm,
            surrogate_error=surrogate.error,
            surrogate=as_numpy(surrogate.model),
            surrogate_route=surrogate.route,
            shift=dynamics.shift,
            structure="laplacian" if dynamics.laplacian else None,
            keep_edges=demands.keep_edges,
            match_gain=self.demands.constraint == "gain",
            constraint_violation=excess,
            notes=notes,
        )

    def _holds(self, start: Start, run: Run) -> bool:
        """If not, the constraint has only cost accuracy, and the fit is better without it."""
        dynamics = self.workspace.dynamics
        model = delivery.shift_back(dynamics, start, run.model)
        return delivery.held_mismatch(dynamics, self.demands, model) <= delivery.HELD_TOLERANCE

    def _reads_steady_state(self, start: Start) -> bool:
        dynamics = self.workspace.dynamics
        wanted = isinstance(self.method, GaussNewton) and start.readout is not None
        # A custom solver is never called from two threads.
        return wanted and not dynamics.laplacian and not callable(dynamics.solver)

    def _run(self, start: Start, model: Model, demands: Demands) -> Run:
        """Fit, and carry on with a finer grid or surrogate for as long as either hides error."""
        workspace, sizes = self.workspace, self.sizes
        histories: list[History] = []
        best, done = None, 0
        for _ in range(_ROUNDS):
            problem = assemble(
                workspace.dynamics,
                workspace.surrogate,
                start,
                demands,
                model=model,
                exact=self.exact,
                least=sizes,
            )
            run = drive(problem, self.method, self.limit - done, self.progress)
            histories.append(History(*(x[bool(histories) :] for x in run.history)))
            done += int(run.iterations)
            error = workspace.surrogate.relative_error(run.model)
            if best is None or error <= workspace.surrogate.relative_error(best):
                best = run.model
            if run.status in (Status.INTERRUPTED, Status.INFEASIBLE) or error == np.inf:
                break
            wanted = _SURROGATE_SHARE * error
            refined = workspace.surrogate.error > wanted and workspace.refine(
                max(wanted / 2, FINEST_TOLERANCE)
            )
            if not isinstance(self.method, GaussNewton) or done == self.limit:
                break
            # A finer surrogate alone moves the error by little; only then is a refit worth it.
            moved = workspace.surrogate.relative_error(run.model) if refined else error
            seen = float(run.relative_h2_error)
            if abs(moved - seen) <= _GRID_MISMATCH * moved + 1e-10:
                break
            if abs(error - seen) > _GRID_MISMATCH * error:
                sizes = sizes._replace(frequencies=len(problem.grid.weights) + 1)
            model = shift_model(best, -workspace.dynamics.shift)
        history = History(*map(np.concatenate, zip(*histories, strict=True)))
        if len(histories) > 1:
            # Earlier entries were measured on a grid or surrogate since found too coarse.
            history = history._replace(
                error=np.maximum.accumulate(history.error[::-1])[::-1],
                f=np.maximum.accumulate(history.f[::-1])[::-1],
            )
        assert best is not None
        return run._replace(model=best, iterations=done, history=history)

    def _deliver(self, start: Start, demands: Demands, fitted: Model) -> Model:
        dynamics = self.workspace.dynamics
        model = delivery.shift_back(dynamics, start, fitted)
        if not isinstance(self.method, GaussNewton):
            return model
        if demands.keep_edges and not dynamics.laplacian:
            return model  # the fit itself held the units, since the floors depend on them
        model = delivery.in_cluster_units(dynamics, start, model)
        if demands.keep_edges:
            return model
        model = delivery.drop_dead_edges(dynamics, start, demands, model, self.workspace.error_of)
        return delivery.in_cluster_units(dynamics, start, model)
