"""From a finished run to a result, checked apart from what it was fitted on."""

from typing import Any

import numpy as np

from jaxred.methods.status import Run, Status
from jaxred.pipeline import diagnosis
from jaxred.pipeline.delivery import level, shifted_back, without_dead_edges
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Fit
from jaxred.start.ordering import reordered
from jaxred.structures.model_class import EXACT, mismatch
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.steps import gain_errors
from jaxred.systems.model import (
    Model,
    as_numpy,
    gain_of,
    is_stable,
    permuted,
    shift_model,
    signs_of,
    violation,
)

# Above this many nodes, a steady state that nothing else has needed is not found just as a check.
_CHECKED_NODES = 200_000


def _delivered(trial: Any, fitted: Model) -> Model:
    """Shifted back; and if the method allows, in the units of its clusters, with no dead edge."""
    model_class, start, loss = trial.model_class, trial.start, trial.problem.loss

    def in_units(model: Model) -> Model:
        return model if loss.sees_states else model_class.in_cluster_units(start, model)

    def score(model: Model) -> float:
        return level(loss, model_class.full.to_problem(model))

    model = shifted_back(model_class, start, fitted)
    if not (
        trial.task.options.method.polished
        and is_stable(shift_model(model, model_class.full.shift).A)
    ):
        return model
    return in_units(without_dead_edges(model_class, start, in_units(model), score))


def time_errors(compressor: Compressor, model: Model, window: Any) -> dict[str, Any]:
    """The errors that an engineer reads: after a step, and at the steady state."""
    full, steps = compressor.system, compressor.steps
    window = steps.default_window() if window is None else tuple(map(float, window))
    step, steady, notes = float(abs(steps.errors(model, window)).max()), None, []
    if full.stability.kind == "stable":
        gain = gain_of(steps.system)
        steady = float(gain_errors(gain_of(model), gain).max())
        if "steady_state" in vars(full) or full.system.nodes <= _CHECKED_NODES:
            # A slow mode can hold little of the H2 norm and much of the gain, so this is checked.
            doubt = gain_errors(gain.sum(1, keepdims=True), full.steady_outputs[:, None]).max()
            if doubt > 0.02 * steady + 1e-7:
                steady = float(gain_errors(gain_of(model), full.gain).max())
            if doubt > 0.1 * step + 1e-4:
                notes.append(f"The step error is uncertain by about {doubt:.1g}, at late times.")
    return {"window": window, "step_error": step, "steady_state_error": steady, "notes": notes}


def checked_fit(trial: Any, run: Run) -> Fit:
    task, start, initial, problem = trial.task, trial.start, trial.initial, trial.problem
    model_class, compressor, options = task.model_class, task.compressor, task.options
    full, method, loss = model_class.full, options.method, problem.loss
    model = _delivered(trial, run.model)
    last = model if all(map(np.array_equal, run.model, run.last)) else _delivered(trial, run.last)
    error, initial_error = compressor.error_of(model), compressor.error_of(initial)
    notes = [*full.system.notes, *start.notes, *diagnosis.about_shift(full)]
    notes += method.explain(problem, run)
    if (earlier := getattr(options.start, "method", method.name)) != method.name:
        notes.append(f"The earlier run used {earlier}, and this one {method.name} (--method).")
    if full.shift and not method.polished:
        notes += diagnosis.about_repair(float(run.relative_h2_error), error, initial_error)

    status, excess = Status(int(run.status)), violation(model, start.pattern, signs_of(start.model))
    if full.time.discrete and np.isfinite(excess):
        excess = max(excess, -full.given_time.native(model).A.min())
    if excess > 0 or not is_stable(shift_model(model, full.shift).A) or error == np.inf:
        status = Status.INFEASIBLE
    rescaled = method.polished and not loss.sees_states
    if status.success:
        score, initial_score = (loss.measure(full.to_problem(x)) for x in (model, initial))
        # Only an invariant that the start misses is worth a larger error.
        gained = mismatch(model_class, model) <= EXACT < mismatch(model_class, initial)
        if score > initial_score and not gained:
            model, error, rescaled = initial, initial_error, False
        notes += diagnosis.about_growth(full, model)
        notes += diagnosis.about_failure(error, loss.misfit_is_h2)
        if model_class.match_gain and mismatch(model_class, model) > EXACT:
            status = Status.TARGET_MISSED

    fields: dict[str, Any] = {}
    targeted = np.inf
    if error < np.inf:
        fields = time_errors(compressor, model, getattr(loss, "window", None))
        notes += fields.pop("notes")
        targeted = max(loss.target_errors(full.to_problem(model)).values(), default=np.inf)
    if trial.clusters is not None:
        bare = full.to_problem(model)._replace(C=np.eye(len(model.A)))
        fields["state_error"] = trial.clusters.relative_error(bare)
    notes += [*compressor.doubts(error), *diagnosis.about_invariant(model_class, model)]

    order = np.arange(len(model.A)) if start.places is None else np.argsort(start.places)
    start = reordered(start, order)
    model, last, initial = (permuted(as_numpy(x), order) for x in (model, last, initial))
    numbering, partition, surrogate = task.numbering, start.partition, compressor.surrogate
    native, given, steps = full.given_time.native, numbering.given, compressor.steps
    fields |= model_class.fields(start, model, rescaled) | (
        {} if partition else {"states": "unrelated"}
    )
    notes += fields.pop("notes", [])
    if trial.clusters is not None:
        fields["state_surrogate"] = as_numpy(
            trial.clusters.native._replace(C=trial.clusters.native.C[order])
        )
    result = Result(
        model=native(model),
        last=native(last),
        initial=native(initial),
        origin=as_numpy(native(start.model)),
        D=given.D.copy(),
        pattern=as_numpy(start.pattern),
        clusters=numbering.outward(partition.states) if partition else np.zeros(0, int),
        kept_nodes=numbering.nodes[start.kept_nodes],
        cluster_names=partition.names if partition else tuple(map(str, range(len(order)))),
        node_names=given.node_names,
        input_names=given.input_names,
        output_names=given.output_names,
        method=str(method.name),
        status=status,
        history=run.history,
        relative_h2_error=error,
        initial_relative_h2_error=initial_error,
        h2_norm=surrogate.norm,
        surrogate_error=surrogate.error,
        surrogate=as_numpy(surrogate.native),
        surrogate_route=surrogate.route,
        shift=full.shift,
        keep_edges=model_class.keep_edges,
        match_gain=model_class.match_gain,
        constraint_violation=excess,
        notes=tuple(notes),
        dt=given.dt,
        paired=full.system.is_paired,
        own_ports=full.own_ports,
        unshifted_surrogate=None if steps.shift == full.shift else as_numpy(native(steps.system)),
        loss=options.loss.name,
        track_states=float(options.track_states or 0),
        **fields,
    )
    return Fit(result, targeted)
