"""jaxred verify: the check of the derivatives, and the audit of the paper's step sizes."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

import jaxred
from jaxred.cli import console, inputs
from jaxred.io.files import check_destination
from jaxred.systems.positivity import require_system
from jaxred.typing import PyTree
from jaxred.verify.lipschitz import LipschitzAudit
from jaxred.verify.reports import DerivativeReport


def run(args: Namespace) -> int:
    if args.report is not None:
        check_destination(Path(args.report), inputs.input_files(args))
    system, options = inputs.read_problem(args)
    inputs.enable_compilation_cache()
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        method = jaxred.Palm(**inputs.palm_settings(args))
        problem = jaxred.prepare(require_system(system), **options)
        audit = None
        if not problem.objective.time.discrete:
            audit = jaxred.audit_lipschitz(problem, args.iterations, method=method)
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
        _say(report, audit)
    return 0 if report.passed else 1


def _say(report: DerivativeReport, audit: LipschitzAudit | None) -> None:
    console.say(report.verdict())
    table = report.table()
    console.say_table([table.header, *table.rows])
    console.say()
    if audit is None:
        console.say("The paper's constants are for continuous time.")
        return
    console.say("Lipschitz audit:")
    table = audit.table()
    console.say_table([table.header, *table.rows])
    for line in table.notes:
        console.say(line)


def _summary(audit: LipschitzAudit) -> dict[str, PyTree]:
    return {
        "lipschitz": [asdict(entry) | {"holds": entry.holds} for entry in audit.entries],
        "least_c": audit.least_c,
        "box_constants": audit.box_constants,
        "bounded": audit.bounded,
        "controllable": audit.controllable,
        "observable": audit.observable,
        "findings": audit.findings(),
    }
