"""From a finished run to a result, checked apart from what it was fitted on."""

from typing import Any, NamedTuple

import numpy as np

from jaxred.methods.loop import Run
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import Status
from jaxred.pipeline import diagnosis
from jaxred.pipeline.assembly import Assembler
from jaxred.pipeline.delivery import shifted_back, without_dead_edges
from jaxred.pipeline.result import Result
from jaxred.pipeline.time_errors import time_errors
from jaxred.start.aggregation import Start
from jaxred.start.ordering import reordered
from jaxred.structures.family import EXACT
from jaxred.systems.model import (
    Model,
    as_numpy,
    is_stable,
    permuted,
    shift_model,
    signs_of,
    violation,
)

# The surrogate's error adds to the reported one at worst in full, so this keeps that within 2%.
SURROGATE_SHARE = 0.02


class Fit(NamedTuple):
    result: Result
    score: float  # by the measure of what was minimised


def score_of(assembler: Assembler, problem: Problem, model: Model) -> float:
    if problem.loss is problem.objective:
        return assembler.reference.error_of(model)
    return float(problem.loss.measure(assembler.full.to_problem(model)))


def _polished(assembler: Assembler, problem: Problem, start: Start, model: Model) -> Model:
    family = assembler.family

    def in_units(model: Model) -> Model:
        return model if problem.loss.sees_states else family.in_cluster_units(start, model)

    def score(model: Model) -> float:
        return score_of(assembler, problem, model)

    if not np.isfinite(score(model)):
        return model
    return in_units(without_dead_edges(family, start, in_units(model), score))


def checked_fit(
    assembler: Assembler, method: Method, problem: Problem, run: Run, start: Start, initial: Model
) -> Fit:
    family, full, reference = assembler.family, assembler.full, assembler.reference

    def delivered(fitted: Model) -> Model:
        model = shifted_back(family, start, fitted)
        return _polished(assembler, problem, start, model) if method.polished else model

    model = delivered(run.model)
    last = model if all(map(np.array_equal, run.model, run.last)) else delivered(run.last)
    error, initial_error = reference.error_of(model), reference.error_of(initial)
    notes = [*full.system.notes, *start.notes, *diagnosis.about_shift(full)]
    notes += method.explain(problem, run)
    if full.shift and not method.polished:
        notes += diagnosis.about_repair(float(run.relative_h2_error), error, initial_error)
    status, excess = Status(int(run.status)), violation(model, start.pattern, signs_of(start.model))
    if full.time.discrete and np.isfinite(excess):
        excess = max(excess, -full.given_time.native(model).A.min())
    if excess > 0 or not is_stable(shift_model(model, full.shift).A) or error == np.inf:
        status = Status.INFEASIBLE
    score, initial_score = (score_of(assembler, problem, x) for x in (model, initial))
    # Only a gain or a long-run value that the start misses is worth a larger error.
    bought = family.mismatch(model) <= EXACT < family.mismatch(initial)
    fell_back = status.success and score > initial_score and not bought
    if fell_back:
        model, error, score = initial, initial_error, initial_score
    if status.success:
        notes += diagnosis.about_growth(full, model)
        notes += diagnosis.about_failure(error, problem.loss is problem.objective)
        if family.match_gain and family.mismatch(model) > EXACT:
            status = Status.TARGET_MISSED
    paired = full.system.is_paired
    fields: dict[str, Any] = {}
    if error < np.inf:
        window = getattr(assembler.options.loss, "window", None)
        window = window and np.divide(window, full.system.dt or 1)
        fields, doubts = time_errors(full, reference.surrogate, model, window, paired)
        notes += doubts
    clusters = assembler.of_states(start) if family.tracked else None
    if clusters is not None:
        bare = full.to_problem(model)._replace(C=np.eye(len(model.A)))
        fields["state_error"] = clusters.relative_error(bare)
    notes += diagnosis.about_surrogate(reference, error, SURROGATE_SHARE)
    notes += diagnosis.about_equality(family, model)

    scaled = method.polished and not (problem.loss.sees_states or fell_back)
    order = np.arange(len(model.A)) if start.places is None else np.argsort(start.places)
    start = reordered(start, order)
    model, last, initial = (permuted(as_numpy(x), order) for x in (model, last, initial))
    numbering, partition, surrogate = assembler.numbering, start.partition, reference.surrogate
    native, given = full.given_time.native, numbering.given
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
        keep_edges=family.keep_edges,
        match_gain=family.match_gain,
        constraint_violation=excess,
        notes=tuple(notes),
        dt=given.dt,
        paired=paired,
        loss=assembler.options.loss.name,
        track_states=float(assembler.options.track_states or 0),
        states=family.reading(scaled) if partition else "unrelated",
        state_surrogate=None
        if clusters is None
        else as_numpy(clusters.native._replace(C=clusters.native.C[order])),
        **fields,
        **family.fields(start, model),
    )
    # A target error is about the outputs, whatever the states add to the loss.
    outputs = {"h2": error, "step": result.step_error}.get(result.loss)
    return Fit(result, score if outputs is None else outputs)
