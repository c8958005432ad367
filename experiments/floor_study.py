"""Against the order: the floor, IRKA, which keeps no signs, and the positive fit."""

import numpy as np
from common import arguments, load, panels, publish, title
from independent import scorer
from pymor.core.logger import set_log_levels
from pymor.reductors.h2 import IRKAReductor

import jaxred

set_log_levels({"pymor": "ERROR"})
args = arguments(__doc__)
names = (["les-miserables"] if args.quick else ["heat:20", "les-miserables"]) + args.files
orders = [2] if args.quick else [2, 4, 6, 8, 12]
figure, (axes,) = panels(1, len(names))
rows = []
for name, ax in zip(names, axes, strict=True):
    system, found = load(name), []
    score = scorer(name, system)
    for order in orders:
        reduced = IRKAReductor(jaxred.to_pymor(system)).reduce(order)
        A, B, C, _, E = reduced.to_abcde_matrices(format="dense")
        free = jaxred.Model(np.linalg.solve(E, A), np.linalg.solve(E, B), C)
        irka = score(free) if np.linalg.eigvals(free.A).real.max() < 0 else None
        fit = jaxred.reduce(system, order=order, loss="h2", iterations=20 if args.quick else None)
        found.append([jaxred.error_floor(system, order), irka, score(fit.model)])
        rows.append([title(name), order, *found[-1]])
    ax.semilogy(orders, np.array(found, float), "o-", label=["floor", "IRKA", "jaxred"])
    ax.set(xlabel="order", ylabel="relative H2 error")
    ax.set_title(title(name), parse_math=False)
    ax.legend()
publish(args.out, "floor_study", ["System", "Order", "Floor", "IRKA", "jaxred"], rows, figure)
