"""Design through the optimum: find the leak of a rod at which its best model has a wanted gain."""

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, publish

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__)
NODES, WANTED, STEP = 8, 0.5, 1e-4


def rod(leak: jax.Array | float) -> jaxred.Model:
    A = np.eye(NODES, k=1) + np.eye(NODES, k=-1) - (2 + leak) * np.eye(NODES)
    return jaxred.Model(A, np.eye(NODES, 1), np.eye(1, NODES))


problem = jaxred.prepare(jaxred.System(*rod(0.1)), [0] + [1] * (NODES - 1))


@jax.jit
@jax.value_and_grad
def gain(leak: jax.Array) -> jax.Array:
    method = jaxred.LevenbergMarquardt(tolerance=1e-14)
    moved = problem.with_system(rod(leak))
    A, B, C = jaxred.solve(moved, method, iterations=300, adjoint="implicit").model
    return -(C @ jnp.linalg.solve(A, B))[0, 0]


rows, leak = [], 0.1
for step in range(2 if args.quick else 5):
    value, slope = map(float, gain(leak))
    differences = float(gain(leak + STEP)[0] - gain(leak - STEP)[0]) / (2 * STEP)
    rows.append([step, f"{leak:.6f}", f"{value:.6f}", f"{slope:.6f}", f"{differences:.6f}"])
    leak -= (value - WANTED) / slope
publish(args.out, "design_study", ["Step", "Leak", "Gain", "Slope", "Differences"], rows)
