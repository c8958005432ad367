"""jaxred reduce"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxred
from jaxred.cli import console, inputs
from jaxred.errors import InputError
from jaxred.io.files import check_destination
from jaxred.io.results import check_output
from jaxred.methods.solving import as_method
from jaxred.pipeline.result import Result
from jaxred.report.words import facts, verdict

_JSON_FIELDS = (
    "relative_h2_error",
    "initial_relative_h2_error",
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


def run(args: Namespace) -> int:
    protected = inputs.input_files(args)
    if args.output is not None:
        check_output(args.output, protected)
        protected.append(Path(args.output))
    if args.report is not None:
        check_destination(Path(args.report), protected)
    system, options = inputs.read_problem(args)
    method = _method(args)
    if not method.eager:
        inputs.enable_compilation_cache()
    options |= inputs.given(
        args, "target_error", "max_order", "iterations", "structure", "keep_edges", "match_gain"
    )
    with console.progress_bar() as progress:
        result = jaxred.reduce(system, method=method, progress=progress, **options)
    for note in result.notes[len(system.notes) :]:
        console.tell(note)
    if args.output is not None:
        jaxred.save(result, args.output)
    if args.report is not None:
        jaxred.write_report(result, args.report, title=f"Reduction of {Path(args.system).name}")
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
    return {name: getattr(result, name) for name in _JSON_FIELDS} | status
