"""The digits that each gradient of f keeps as a system grows stiff, against exact arithmetic.

The systems are directed networks of six nodes, whose rates are spread over more and more decades.
The reference solves the paper's four equations in rational numbers. An error is the largest of
the three blocks, each relative to the norm of that block, and is the median over the seeds.
"""

from fractions import Fraction

import jax
import numpy as np
from common import arguments, publish
from independent import exact_sylvester

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__, seeds={"type": int, "default": 5})
ROUTES = {
    "Custom VJP": {},
    "Autodiff": {"derivative": "autodiff"},
    "Custom VJP, Schur": {"sylvester": "schur"},
}
decades = [0, 2, 4, 6, 8, 10, 12]
if args.quick:
    ROUTES, decades, args.seeds = {"Custom VJP": {}}, [4], 1


def network(rng: np.random.Generator, n: int, decades: float) -> jaxred.Model:
    W = rng.uniform(0.2, 1, (n, n)) * (1 - np.eye(n))
    rates = np.logspace(0, decades, n)[:, None]
    A = rates * (W - np.diag(W.sum(1) + 0.5))
    return jaxred.Model(A, rates**0.5 * rng.random((n, 2)), rng.random((2, n)))


def exact_gradient(full: jaxred.Model, model: jaxred.Model) -> list[np.ndarray]:
    A, B, C, Ar, Br, Cr = map(np.vectorize(Fraction), (*full, *model))
    X, P = exact_sylvester(A, Ar.T, -B @ Br.T), exact_sylvester(Ar, Ar.T, -Br @ Br.T)
    Y, Q = exact_sylvester(A.T, Ar, C.T @ Cr), exact_sylvester(Ar.T, Ar, -Cr.T @ Cr)
    return [x.astype(float) for x in (Q @ P + Y.T @ X, Q @ Br + Y.T @ B, Cr @ P - C @ X)]


gradient = jax.jit(lambda f, model: jax.grad(f)(model))
rows = []
for spread in decades:
    errors = np.zeros((args.seeds, len(ROUTES)))
    for seed in range(args.seeds):
        rng = np.random.default_rng(seed)
        full, model = network(rng, 6, spread), network(rng, 3, spread)
        exact = exact_gradient(full, model)
        for k, options in enumerate(ROUTES.values()):
            found = gradient(jaxred.objective(jaxred.System(*full), **options), model)
            pairs = zip(found, exact, strict=True)
            errors[seed, k] = max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)
    rows.append([f"1e{spread}", *(f"{x:.1e}" for x in np.median(errors, 0))])
publish(args.out, "stiffness_study", ["Spread of the rates", *ROUTES], rows)
