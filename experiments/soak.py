"""Seeded random systems of seven families, each renumbered and in other units, scored by SciPy."""

import multiprocessing
import os
from collections import Counter

import numpy as np
from common import arguments, publish

import jaxred

FAMILIES = ("stiff", "acyclic", "cyclic", "hubs", "disconnected", "nearly singular", "laplacian")
# Each kind of failure, by its heading in the table.
FAILURES = ("Refused", "Infeasible", "Misreported by 2%", "Changed by renumbering")
UNITS = "Changed twofold by units"


def draw(seed: int) -> tuple[jaxred.Model, dict]:
    """A system of 8 to 40 nodes, and how to reduce it. W[i, j] is the arc from j to i."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    n = int(rng.integers(8, 41))
    W = np.eye(n, k=-1) + (rng.random((n, n)) < (0.3 if family == "cyclic" else 2) / n)
    if family == "acyclic":
        W = np.tril(W)
    elif family == "hubs":
        hubs = rng.choice(n, 2)
        W[hubs], W[:, hubs] = rng.random((2, n)) < 0.7, rng.random((n, 2)) < 0.7
        W += np.eye(n, k=-1)
    else:
        W[0, -1] = 1
    W = W * rng.uniform(0.3, 3, (n, n)) * (1 - np.eye(n))
    leaks = rng.uniform(0.01, 0.5, n) * {"nearly singular": 1e-7, "laplacian": 0}.get(family, 1)
    live = 2 * n // 3 if family == "disconnected" else n
    W[live:, :live] = W[:live, live:] = leaks[live:] = 0
    A = W - np.diag(W.sum(int(rng.integers(2))) + leaks)
    if family == "stiff":
        A *= 10 ** rng.uniform(-6, 6, (n, 1))
    B = np.eye(n)[:, [0, *rng.choice(live, rng.integers(2))]]
    C = np.eye(n)[[live - 1, *rng.choice(live, rng.integers(2))]]
    r = int(rng.integers(2, 7))
    labels = np.arange(n) * r // n if rng.random() < 0.5 else rng.permutation(n) % r
    options = {"order": r} if rng.random() < 0.3 else {"clusters": labels}
    return jaxred.Model(A, B, C), options | ({"structure": family} if family == "laplacian" else {})


def true_error(system: jaxred.Model, model: jaxred.Model, shift: float) -> float:
    """By dense solves on an even grid in log w, refined once in extended precision."""
    paths = np.linalg.matrix_power((system.A != 0) | np.eye(len(system.A), dtype=bool), 64)
    live = (paths @ system.B.any(1)) & (system.C.any(0) @ paths)
    system = jaxred.Model(system.A[np.ix_(live, live)], system.B[live], system.C[:, live])
    pairs = [x._replace(A=x.A - shift * np.eye(len(x.A))) for x in (system, model)]
    slow = min(1 / abs(np.linalg.eigvals(np.linalg.inv(x.A))).max() for x in pairs)
    fast = max(abs(np.diag(x.A)).max() for x in pairs)
    w = np.exp(np.arange(np.log(slow) - 9, np.log(fast) + 10, 0.04))

    def response(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        inverses = np.linalg.inv(1j * w[:, None, None] * np.eye(len(A)) - A)
        X = (inverses @ B).astype(np.clongdouble)
        return C @ (X + inverses @ (B + A @ X - 1j * w[:, None, None] * X)).astype(complex)

    full, reduced = (response(*x) for x in pairs)
    error, norm = (w @ (abs(x) ** 2).sum((1, 2)) for x in (full - reduced, full))
    return float(np.sqrt(error / norm))


def is_feasible(system: jaxred.Model, result: jaxred.Result) -> bool:
    A, B, C = result.model
    S = np.eye(result.order)[result.clusters]
    allowed = S.T @ abs(system.A) @ S, S.T @ system.B, system.C @ S
    parts = A - np.diag(np.diag(A)), B, C
    signed = all(
        (x >= 0).all() and not x[y == 0].any() for x, y in zip(parts, allowed, strict=True)
    )
    # A Metzler matrix is stable exactly when this solve is positive.
    steady = np.linalg.solve(result.shift * np.eye(len(A)) - A, result.shift - np.diag(A))
    return bool(result.status.success and signed and (steady > 0).all())


def trial(job: tuple[int, int]) -> list[str]:
    """What went wrong with one system."""
    seed, iterations = job
    (A, B, C), options = draw(seed)
    rng = np.random.default_rng([seed, 1])
    order, time, gain = rng.permutation(len(A)), *10 ** rng.uniform(-6, 6, 2)
    # A Laplacian is one only in the units that it has.
    units = 10 ** rng.uniform(-4, 4, len(A)) if "structure" not in options else np.ones(len(A))
    relabelled = dict(options)
    if "clusters" in options:
        relabelled["clusters"] = rng.permutation(9)[options["clusters"]][order]
    variants = [
        (jaxred.Model(A, B, C), options),
        (jaxred.Model(A[np.ix_(order, order)], B[order], C[:, order]), relabelled),
        (
            jaxred.Model(time * A * (units[:, None] / units), gain * B * units[:, None], C / units),
            options,
        ),
    ]
    found, errors = set(), []
    for system, how in variants:
        try:
            result = jaxred.reduce(jaxred.System(*system), loss="h2", iterations=iterations, **how)
        except jaxred.InputError:
            return [FAILURES[0]]
        if not is_feasible(system, result):
            return [FAILURES[1]]
        error = true_error(system, result.model, result.shift)
        warned = any("uncertain" in note for note in result.notes)
        if abs(result.relative_h2_error - error) > 0.02 * error + 1e-9 and not warned:
            found.add(FAILURES[2])
        errors.append(max(result.relative_h2_error, 1e-6))
    if abs(errors[1] - errors[0]) > 1e-6 * errors[0]:
        found.add(FAILURES[3])
    return sorted(found | ({UNITS} if not 0.5 < errors[2] / errors[0] < 2 else set()))


if __name__ == "__main__":
    args = arguments(
        __doc__, systems={"type": int, "default": 2000}, iterations={"type": int, "default": 400}
    )
    jobs = [(seed, args.iterations) for seed in range(args.systems)]
    if args.quick:
        outcomes = list(map(trial, jobs := [(seed, 60) for seed in range(3 * len(FAMILIES))]))
    else:
        with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
            outcomes = pool.map(trial, jobs, chunksize=4)
    counts = {family: Counter() for family in FAMILIES}
    for (seed, _), found in zip(jobs, outcomes, strict=True):
        counts[FAMILIES[seed % len(FAMILIES)]].update(["Systems", *found])
        if found:
            print(f"seed {seed}: {', '.join(found)}")
    header = ["Systems", *FAILURES, UNITS]
    rows = [[family, *(count[name] for name in header)] for family, count in counts.items()]
    publish(args.out, "soak", ["Family", *header], rows)
    raise SystemExit(any(count[name] for count in counts.values() for name in FAILURES))
