"""Every step rule from the same start: error against iterations, Sylvester solves and time."""

import time

import jax
import numpy as np
from common import arguments, load, panels, publish, title

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__, iterations={"type": int, "default": 100})
rules = ["paper", "spectral", "curvature", "backtracking", "barzilai-borwein", "inertial", "adam"]
names, sets = ["heat:100", "les-miserables"], ["box", "signs"]
if args.quick:
    rules, names, sets, args.iterations = ["paper", "backtracking"], ["heat:8"], ["box"], 10
methods = {(rule, where): jaxred.Palm(rule, where) for rule in rules for where in sets}
names += args.files
figure, axes = panels(len(names), 3)
errors: dict[tuple[str, str], list[float]] = {key: [] for key in methods}
costs = []
for name, (by_iteration, by_solve, by_time) in zip(names, axes, strict=True):
    problem = jaxred.prepare(load(name))
    for (rule, where), method in methods.items():
        jax.block_until_ready(jaxred.solve(problem, method, iterations=args.iterations))
        began = time.perf_counter()
        run = jax.device_get(jaxred.solve(problem, method, iterations=args.iterations))
        seconds = time.perf_counter() - began
        error, solves = (x[: run.iterations + 1] for x in (run.history.error, run.history.solves))
        errors[rule, where].append(float(run.relative_h2_error))
        rises = int((np.diff(error) > 1e-9).sum())
        costs.append(
            [title(name), rule, where, int(run.iterations), int(solves[-1]), seconds, rises]
        )
        style = {"color": f"C{rules.index(rule)}", "linestyle": "-" if where == "box" else "--"}
        by_iteration.semilogy(error, label=rule if where == "box" else None, **style)
        by_solve.semilogy(solves, error, **style)
        # The loop is one compiled call, so its time is shared out by the count of solves.
        by_time.semilogy(seconds * solves / solves[-1], error, **style)
    by_iteration.set(xlabel="iterations", ylabel="relative H2 error")
    by_solve.set_title(f"{title(name)} (solid: box, dashed: signs)", parse_math=False)
    by_solve.set(xlabel="Sylvester solves")
    by_time.set(xlabel="seconds, compiled")
axes[0, 0].legend(fontsize="x-small")
rows = [[*key, *values] for key, values in errors.items()]
publish(args.out, "step_rule_race", ["Rule", "Set", *map(title, names)], rows, figure)
header = ["System", "Rule", "Set", "Iterations", "Solves", "Seconds", "Rises"]
publish(args.out, "step_rule_costs", header, costs)
