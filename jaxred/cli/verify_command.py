"""jaxred verify"""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

import jaxred
from jaxred.cli import console, inputs
from jaxred.io.files import check_destination
from jaxred.report.words import derivative_table, derivative_verdict


def run(args: Namespace) -> int:
    if args.report is not None:
        check_destination(Path(args.report), inputs.input_files(args))
    system, options = inputs.read_problem(args)
    inputs.enable_compilation_cache()
    import jax

    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        method = jaxred.Palm(**inputs.palm_settings(args))
        problem = jaxred.prepare(system, **options)
        audit = jaxred.audit_lipschitz(problem, args.iterations, method=method)
        report = jaxred.check_derivatives(problem)
    if problem.shift:
        console.tell(f"The checks are of the shifted system A - {float(problem.shift):.6g} I.")
    if args.report is not None:
        title = f"Verification on {Path(args.system).name}"
        jaxred.write_report(None, args.report, derivatives=report, audit=audit, title=title)
    if args.json:
        console.say_json(
            asdict(report)
            | {
                "passed": report.passed,
                "gradient_relative_error": report.gradient_relative_error,
                "lipschitz": [asdict(entry) | {"holds": entry.holds} for entry in audit.entries],
                **{
                    x: getattr(audit, x)
                    for x in ("least_c", "bounded", "controllable", "observable")
                },
                "findings": audit.findings(),
            }
        )
    else:
        console.say(derivative_verdict(report))
        console.say_table(derivative_table(report))
        console.say()
        console.say("Lipschitz audit:")
        header = (
            "Iteration",
            "Block",
            "Paper's L",
            "Curvature",
            "+/-",
            "Secant",
            "Descent",
            "Bound",
        )
        console.say_table(
            [header]
            + [
                (
                    str(x.iteration),
                    x.block,
                    f"{x.analytic:.3e}",
                    f"{x.measured:.3e}",
                    f"{x.residual:.0e}",
                    f"{x.secant:.3e}",
                    "holds" if x.descent_holds else "FAILS",
                    "holds" if x.holds else "FAILS",
                )
                for x in audit.entries
            ]
        )
        for line in audit.findings():
            console.say(line)
    return 0 if report.passed else 1
