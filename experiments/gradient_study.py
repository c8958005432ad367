"""How well the derivatives agree, and where finite differences are at their best."""

import jax
import numpy as np
from common import arguments, load, panels, publish, title

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__)
names = (["heat:8"] if args.quick else ["heat:20", "heat:400", "les-miserables"]) + args.files
figure, ((ax,),) = panels(1, 1)
rows = []
for name in names:
    problem = jaxred.prepare(load(name))
    report = jaxred.check_derivatives(problem)
    A = report.blocks[0]
    rows.append(
        [
            title(name),
            report.gradient_relative_error,
            report.hvp_relative_error,
            max(check.finite_difference_error for check in report.blocks),
            A.first_remainder_order,
            A.second_remainder_order,
            report.attainable_accuracy,
            "yes" if report.passed else "NO",
        ]
    )

    # Scaling A keeps it stable, so this direction is safe at every step length.
    f, start = problem.objective, problem.start
    along = jax.jit(lambda t, f=f, start=start: f(start._replace(A=(1 + t) * start.A)))
    slope, steps = jax.grad(along)(0.0), np.geomspace(1e-12, 0.3, 24)
    errors = [abs((along(h) - along(-h)) / (2 * h) / slope - 1) + 1e-17 for h in steps]
    ax.loglog(steps, errors, label=title(name).replace("$", r"\$"))
ax.set(xlabel="relative step", ylabel="error of the central difference")
ax.legend(fontsize="x-small")
header = [
    "System",
    "Gradient",
    "HVP",
    "Finite differences",
    "Order 2",
    "Order 3",
    "Attainable",
    "Passed",
]
publish(args.out, "gradient_study", header, rows, figure)
