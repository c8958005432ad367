"""Where the paper's Lipschitz constants fail, and how loose they are elsewhere."""

import jax
from common import arguments, load, panels, publish, title

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__)
plates = (
    ["heat:8"] if args.quick else ["heat:8", "heat:20", "heat:100", "heat:1000", "les-miserables"]
)
names = plates + args.files
figure, axes = panels(-(-len(names) // 3), min(len(names), 3))
rows = []
for name, ax in zip(names, axes.flat, strict=False):
    problem = jaxred.prepare(load(name))
    audit = jaxred.audit_lipschitz(problem, iterations=2 if args.quick else 10)
    jaxred.plots.lipschitz(audit, ax).set_title(title(name), parse_math=False)
    slack = {
        block: [x.analytic / x.needed for x in audit.entries if x.block == block] for block in "ABC"
    }
    rows.append(
        [
            title(name),
            min(slack["A"]),
            max(slack["A"]),
            min(slack["B"] + slack["C"]),
            sum(not x.descent_holds for x in audit.entries),
            audit.least_c,
            float(jaxred.lipschitz_bound(problem)) / audit.entries[0].measured,
            *audit.box_constants,
            "yes" if audit.controllable and audit.observable else "no",
        ]
    )
header = [
    "System",
    "Least L_A / needed",
    "Most L_A / needed",
    "Least L_B, L_C / needed",
    "Steps that break descent",
    "Least c1 = c2",
    "Proven / measured, at the start",
    "Box c1",
    "Box c2",
    "Controllable and observable",
]
publish(args.out, "lipschitz_audit", header, rows, figure)
