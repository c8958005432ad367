"""The slope of the optimum's steady gain in a leak of a large plate, against fresh fits.

The slope comes from one reverse pass through `with_system`, which gives it for every entry of A.
The differences come from fits to two systems that are each prepared from nothing.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import arguments, publish

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__, side={"type": int, "default": 200}, order={"type": int, "default": 4})
side = 12 if args.quick else args.side
LEAK, STEP = 1.0, 1e-2
plate = jaxred.example(f"heat:{side}")
system = jaxred.System(plate.A - LEAK * sp.eye_array(plate.nodes), plate.B, plate.C)
method = jaxred.LevenbergMarquardt(tolerance=1e-14)


def gain(problem: jaxred.Problem) -> tuple[jax.Array, jaxred.Model]:
    model = jaxred.solve(problem, method, iterations=500, adjoint="implicit").model
    return -(model.C @ jnp.linalg.solve(model.A, model.B)).sum(), model


@jax.jit
def slopes(problem: jaxred.Problem, values: jax.Array) -> tuple[jax.Array, jaxred.Model]:
    def moved(values: jax.Array) -> tuple[jax.Array, jaxred.Model]:
        return gain(problem.with_system(jaxred.Model(values, system.B, system.C)))

    return jax.grad(moved, has_aux=True)(values)


began = time.process_time()
problem = jaxred.prepare(system, order=args.order, differentiable=True)
by_entry, best = slopes(problem, system.A.data)
by_leak = -sp.csr_array((by_entry, system.A.indices, system.A.indptr)).diagonal()
seconds = time.process_time() - began
unit = 1 if sys.platform == "darwin" else 1024
gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

row = np.arange(system.nodes) // side
regions = {"every node": row >= 0, "the first row": row == 0}
rows = []
for name, region in regions.items():
    gains = []
    for leak in (STEP, -STEP):
        leaky = jaxred.System(system.A - sp.diags_array(leak * region), system.B, system.C)
        gains.append(float(gain(jaxred.prepare(leaky, start=jax.device_get(best)))[0]))
    figures = by_leak @ region, (gains[0] - gains[1]) / (2 * STEP)
    rows.append([system.nodes, name, *(f"{x:.6g}" for x in figures), seconds, gigabytes])
header = ["n", "Leak at", "Slope", "Differences", "CPU seconds", "GB"]
publish(args.out, "design_study", header, rows)
