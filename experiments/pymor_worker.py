"""One pyMOR reduction in a process of its own: SYSTEM METHOD ORDER OUT.npz."""

import sys

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor, TSIAReductor

import jaxred

set_log_levels({"pymor": "ERROR"})
name, method, order, out = sys.argv[1:]
reductor = {"IRKA": IRKAReductor, "TSIA": TSIAReductor, "BT": BTReductor}[method]
reduced = reductor(jaxred.to_pymor(jaxred.read_system(name))).reduce(int(order))
A, B, C, _, E = reduced.to_abcde_matrices(format="dense")
if E is not None:
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
np.savez(out, A=A, B=B, C=C)
