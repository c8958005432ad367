"""Every step rule, and the other methods, from the same starts: error against work and time."""

import jax
import numpy as np
from common import arguments, load, panels, publish, title

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(
    __doc__, iterations={"type": int, "default": 100}, starts={"type": int, "default": 8}
)
rules = [
    *("paper", "spectral", "curvature", "certified", "certified-diagonal", "adaptive"),
    *("backtracking", "barzilai-borwein", "inertial", "adam"),
]
names = ["heat:100", "les-miserables"]
others = {"Lbfgs": jaxred.Lbfgs(), "LevenbergMarquardt": jaxred.LevenbergMarquardt()}
if args.quick:
    rules, names, others = ["paper", "backtracking"], ["heat:8"], {}
    args.iterations, args.starts = 10, 2
problems = {title(name): jaxred.prepare(load(name)) for name in names + args.files}
# A random start need not lie in the box, so only the race with signs has more than one.
entrants = {rule: jaxred.Palm(rule, "signs") for rule in rules} | others
races = {"signs": jaxred.race(problems, entrants, args.starts, iterations=args.iterations)}
if not args.quick:
    boxed = {rule: jaxred.Palm(rule) for rule in rules}
    races["box"] = jaxred.race(problems, boxed, iterations=args.iterations)

rows = []
for where, race in races.items():
    for k, method in enumerate(race.methods):
        done = np.maximum(race.iterations[:, k, 0, -1], 1)
        solves, seconds = (np.median(x[:, k, 0, -1] / done) for x in (race.solves, race.seconds))
        rows.append([method, where, *race.error[:, k, 0, -1], solves, seconds * 1e3])
figure, (bands, profiles) = panels(2, 2)
for ax, profile, by in zip(bands, profiles, ("solves", "seconds"), strict=True):
    jaxred.plots.race_bands(races["signs"], ax, by=by).get_legend().remove()
    jaxred.plots.performance_profile(races["signs"], profile, by=by).get_legend().remove()
figure.legend(*bands[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
publish(args.out, "step_rule_race", ["Rule", "Set", *problems, "Solves", "ms"], rows, figure)
