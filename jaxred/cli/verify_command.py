"""jaxred verify"""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import jaxred
from jaxred.cli import console, inputs
from jaxred.io.files import check_destination
from jaxred.report.words import audit_table, derivative_table, derivative_verdict


def run(args: Namespace) -> int:
    if args.report is not None:
        check_destination(Path(args.report), inputs.input_files(args))
    system, options = inputs.read_problem(args)
    inputs.enable_compilation_cache()
    import jax

    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        method = jaxred.Palm(**inputs.palm_settings(args))
        problem = jaxred.prepare(system, **options)
        # The paper's constants are those of continuous time.
        audit = (
            None
            if problem.objective.time.discrete
            else jaxred.audit_lipschitz(problem, args.iterations, method=method)
        )
        report = jaxred.check_derivatives(problem)
    if problem.shift:
        console.tell(f"The checks are of the shifted system A - {float(problem.shift):.6g} I.")
    if args.report is not None:
        title = f"Verification on {Path(args.system).name}"
        jaxred.write_report(None, args.report, derivatives=report, audit=audit, title=title)
    if args.json:
        summary = {
            "passed": report.passed,
            "gradient_relative_error": report.gradient_relative_error,
        }
        console.say_json(asdict(report) | summary | (_summary(audit) if audit else {}))
    else:
        console.say(derivative_verdict(report))
        console.say_table(derivative_table(report))
        console.say()
        console.say(
            "Lipschitz audit:" if audit else "The paper's constants are for continuous time."
        )
        if audit:
            console.say_table(audit_table(audit))
            for line in audit.findings():
                console.say(line)
    return 0 if report.passed else 1


def _summary(audit: Any) -> dict[str, Any]:
    names = ("least_c", "box_constants", "bounded", "controllable", "observable")
    return {
        "lipschitz": [asdict(entry) | {"holds": entry.holds} for entry in audit.entries],
        **{name: getattr(audit, name) for name in names},
        "findings": audit.findings(),
    }
