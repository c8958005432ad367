"""jaxred reduce"""

import math
import os
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxred
from jaxred.cli import console, inputs
from jaxred.distributed.job import Job
from jaxred.errors import InputError, check_number
from jaxred.io.files import check_destination
from jaxred.io.options import flag_of
from jaxred.io.results.saving import check_output, format_of, writes_folder
from jaxred.losses.step import Step
from jaxred.methods.interrupts import interrupts
from jaxred.methods.solving import as_method
from jaxred.pipeline.result import Result
from jaxred.report.verdict import verdict
from jaxred.report.words import facts, foster_table

_EXPORTING = ("pins", "sample_time")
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
    _check_outputs(args)
    return _reduce(args, *inputs.read_problem(args))


def _run_distributed(args: Namespace) -> int:
    job = Job()
    try:
        with job.ending_together():
            job.checked(lambda: _check_outputs(args) if job.first else None)
            system, options = inputs.read_distributed(args)
            return _reduce(args, system, options, speaks=job.first)
    except InputError:
        if job.first:
            raise
        return 0  # on a failing status, mpiexec might end the first process before it has spoken


def _check_outputs(args: Namespace) -> None:
    protected, exporting = inputs.input_files(args), inputs.given(args, *_EXPORTING)
    if args.output is not None:
        check_output(args.output, protected, **exporting)
        protected.append(Path(args.output))
    elif exporting:
        raise InputError(f"{flag_of(next(iter(exporting)))} is for an exported model; give -o OUT")
    if args.report is not None:
        _check_report(args, protected)


def _reduce(args: Namespace, system: Any, options: dict[str, Any], speaks: bool = True) -> int:
    method = _method(args)
    if not method.eager:
        inputs.enable_compilation_cache()
    options |= inputs.given(
        args, "target_error", "max_order", "iterations", "structure", "keep_edges", "match_gain"
    )
    options |= _goals(args)
    exporting = inputs.given(args, *_EXPORTING)
    if args.output is not None:
        format_of(args.output).check(system.dt, [*getattr(system, "ranges", ())], **exporting)
    with interrupts(terminations=True):
        with console.progress_bar() as progress:
            result = jaxred.reduce(system, method=method, progress=progress, **options)
        if not speaks:
            return 0
        # The files come first: whoever was reading our words may be gone.
        if args.output is not None:
            _save(result, args.output, **exporting)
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


def _check_report(args: Namespace, protected: list[Path]) -> None:
    report = Path(args.report)
    inside = args.output is not None and os.path.abspath(report.parent) == os.path.abspath(
        args.output
    )
    # The folder of a Matrix Market result need not exist yet.
    if not (inside and writes_folder(args.output) and not os.path.exists(args.output)):
        check_destination(report, protected)
    if inside and report.suffix.lower() in (".mtx", ".json"):
        raise InputError(f"{report} would overwrite a part of the result; choose another name")


def _save(result: Result, output: str, **settings: Any) -> None:
    try:
        jaxred.save(result, output, **settings)
    except InputError as error:
        try:
            spare = Path(tempfile.mkdtemp(prefix="jaxred-")) / "result.npz"
            jaxred.save(result, spare)
        except (InputError, OSError):
            raise error from None
        raise InputError(f"{error}. The result is saved in {spare} instead") from error


def _summary(result: Result) -> dict[str, Any]:
    status = {"status": result.status.label, "message": result.status.message}
    found = {name: getattr(result, name) for name in _JSON_FIELDS} | status
    if (family := result.family) is not None:
        found |= {"ranges": family.ranges, "worst_point": family.point(0)}
    if terms := foster_table(result):
        found["foster_terms"] = [{"resistance": R, "time_constant": tau} for R, tau in terms]
    return found
