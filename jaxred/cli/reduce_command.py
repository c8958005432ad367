"""jaxred reduce"""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxred
from jaxred.cli import console, inputs, outputs
from jaxred.distributed.job import Job
from jaxred.errors import InputError, check_number
from jaxred.losses.step import Step
from jaxred.methods.interrupts import interrupts
from jaxred.methods.solving import as_method
from jaxred.pipeline.result import Result
from jaxred.report.verdict import verdict
from jaxred.report.words import facts, foster_table

_JSON_FIELDS = (
    "relative_h2_error",
    "initial_relative_h2_error",
    "error_floor",
    "peak_gain_error",
    "steady_state_error",
    "step_error",
    "window",
    "states",
    "state_error",
    "x0_error",
    "loss",
    "dt",
    "order",
    "iterations",
    "method",
    "h2_norm",
    "peak_error_bound",
    "shift",
    "structure",
    "constraint_violation",
    "surrogate_error",
    "surrogate_route",
    "cluster_names",
    "dropped_edges",
    "notes",
)


def _method(args: Namespace) -> Any:
    settings = inputs.palm_settings(args)
    name = args.method or ("palm" if settings else "gauss-newton")
    if settings and name != "palm":
        raise InputError(f"--{next(iter(settings))} is for --method palm, not {name}")
    if args.seed is not None and name != "gauss-newton":
        raise InputError(f"--seed is for --method gauss-newton; {name} has no randomness")
    if name == "palm":
        return jaxred.Palm(**settings)
    return (
        jaxred.GaussNewton(**inputs.given(args, "seed"))
        if name == "gauss-newton"
        else as_method(name)
    )


def _goals(args: Namespace) -> dict[str, Any]:
    """The loss, and the weight of the states."""
    goals = inputs.given(args, "loss", "track_states")
    if args.state_weight is not None:
        check_number("--state-weight", args.state_weight, 0, math.inf)
        goals["track_states"] = args.state_weight
    if args.window is None:
        return goals
    if args.loss == "h2":
        raise InputError("--window is for --loss step; the H2 error covers all times")
    try:
        first, last = map(float, args.window.split(","))
    except ValueError:
        raise InputError(
            f"--window must be two times, as in 1e-5,100; not {args.window!r}"
        ) from None
    return goals | {"loss": Step((first, last))}


def run(args: Namespace) -> int:
    if args.backend == "petsc":
        return _run_distributed(args)
    outputs.check_destinations(args)
    return _reduce(args, *inputs.read_problem(args))


def _run_distributed(args: Namespace) -> int:
    job = Job()
    try:
        with job.ending_together():
            job.checked(lambda: outputs.check_destinations(args) if job.first else None)
            system, options = inputs.read_distributed(args)
            return _reduce(args, system, options, speaks=job.first)
    except InputError:
        if job.first:
            raise
        return 0  # on a failing status, mpiexec might end the first process before it has spoken


def _reduce(args: Namespace, system: Any, options: dict[str, Any], speaks: bool = True) -> int:
    method = _method(args)
    if not method.eager:
        inputs.enable_compilation_cache()
    options |= inputs.given(
        args, "target_error", "max_order", "iterations", "structure", "keep_edges", "match_gain"
    )
    options |= _goals(args)
    outputs.check_model_fits(args, system, options)
    with interrupts(terminations=True):
        with console.progress_bar() as progress:
            result = jaxred.reduce(system, method=method, progress=progress, **options)
        if not speaks:
            return 0
        # The files come first: whoever was reading our words may be gone.
        if args.output is not None:
            outputs.save_model(args, result)
        if args.report is not None:
            jaxred.write_report(result, args.report, title=f"Reduction of {Path(args.system).name}")
    for note in result.notes[len(system.notes) :]:
        console.tell(note)
    if args.json:
        console.say_json(_summary(result) | {"nodes": system.nodes, "output": args.output})
    else:
        console.say(verdict(result))
        console.say_table(
            [*facts(result), *(("Wrote", x) for x in (args.output, args.report) if x)]
        )
    return 0 if result.status.success else 1


def _summary(result: Result) -> dict[str, Any]:
    status = {"status": result.status.label, "message": result.status.message}
    found = {name: getattr(result, name) for name in _JSON_FIELDS} | status
    if (family := result.family) is not None:
        found |= {"ranges": family.ranges, "worst_point": family.point(0)}
    if terms := foster_table(result):
        found["foster_terms"] = [{"resistance": R, "time_constant": tau} for R, tau in terms]
    return found
