"""Seeded parametric systems: is the reported worst error the one that dense solves find?"""

import multiprocessing
import os
import time

import numpy as np
import scipy.linalg as la
from common import arguments, publish

import jaxred

KINDS = [(kind, count) for kind in ("thermal", "flow") for count in (1, 2, 3, 4)]
WINDOW = (1e-2, 1e4)


def draw(seed: int) -> tuple[jaxred.ParametricSystem, dict]:
    """A grid of uneven blocks. A parameter drains part of a side, or scales the edges of a cut."""
    rng, (kind, count) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape = rng.integers(8, 14, 2)
    n, place = shape.prod(), np.indices(shape).reshape(2, -1).T
    block = (place // 4) @ [4, 1]
    material = 10 ** rng.uniform(-1, 1, 16)[block]
    W = (abs(place[:, None] - place).sum(2) == 1) * np.minimum.outer(material, material)
    if kind == "flow":
        W *= rng.uniform(0.2, 2, (n, n))

    def laplacian(W: np.ndarray) -> np.ndarray:
        return W - np.diag(W.sum(0))

    terms, ranges = {}, {}
    for k in range(count):
        axis = rng.integers(2)
        if k == 0 or rng.random() < 0.7:
            face = place[:, axis] == rng.choice([0, shape[axis] - 1])
            near = abs(place[:, 1 - axis] - rng.integers(shape[1 - axis])) <= rng.integers(1, 9)
            terms[f"p{k}"] = -np.diag(1.0 * (face & near))
        else:
            side = place[:, axis] < rng.integers(2, shape[axis] - 1)
            cut = W * (side[:, None] != side)
            terms[f"p{k}"], W = laplacian(cut), W - 0.999 * cut
        decades, middle = rng.uniform(1, 5), rng.uniform(-1.5, 0.5)
        ranges[f"p{k}"] = 10 ** (middle - decades / 2), 10 ** (middle + decades / 2)
    ports = np.eye(n)[rng.choice(n, 4, replace=False)]
    B, options = ports[:2].T, {"order": int(rng.integers(14, 25))}
    if kind == "flow":
        system = {"C": ports[1:]}
    else:
        system = {"C": ports[:3], "E": 10 ** rng.uniform(-1, 1, 16)[block]}
        options |= {"structure": "reciprocal", "loss": jaxred.losses.Step(WINDOW)}
    return jaxred.ParametricSystem(laplacian(W), B, **system, terms=terms, ranges=ranges), options


def step_error(system: jaxred.Model, model: jaxred.Model) -> float:
    """An input's own output counts against its value at the time, and others against their last."""
    times = np.geomspace(*WINDOW, 141)[:, None, None]

    def steps(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        rates, V = la.eig(-A)
        return (C @ V * (-np.expm1(-rates * times) / rates) @ la.solve(V, B)).real

    full = steps(*system)
    last = full[-1]
    floor = np.maximum(np.minimum(last.max(0), last.max(1)[:, None]) / 100, 1e-6 * last.max())
    scale = np.where(system.C @ system.B > 0, full, np.maximum(last, floor))
    return float((abs(steps(*model) - full) / scale).max())


def h2_error(system: jaxred.Model, model: jaxred.Model) -> float:
    A, B = la.block_diag(system.A, model.A), np.vstack([system.B, model.B])
    P = la.solve_continuous_lyapunov(A, -B @ B.T)
    error, full = (np.hstack([system.C, -x * model.C]) for x in (1, 0))
    return float(np.sqrt(np.trace(error @ P @ error.T) / np.trace(full @ P @ full.T)))


def trial(job: tuple[int, int, int]) -> tuple[float, float, int, float]:
    """The error found, that over the one reported, how many points were checked, and the time."""
    seed, iterations, samples = job
    family, options = draw(seed)
    began = time.perf_counter()
    result = jaxred.reduce(family, iterations=iterations, **options)
    seconds, thermal = time.perf_counter() - began, "loss" in options
    low, high = np.transpose([*family.ranges.values()])
    # A third of the places are at an end of their range, since the worst is often on a face.
    places = np.random.default_rng([seed, 1]).uniform(-0.25, 1.25, (samples, len(low)))
    errors = []
    for row in (result.survey.points[0], *np.clip(low * (high / low) ** places, low, high)):
        values = dict(zip(family.ranges, row, strict=True))
        system, model = family.at(**values), result.at(**values)
        dense = jaxred.Model(system.A.toarray(), system.B, system.C)
        errors.append(step_error(dense, model) if thermal else h2_error(dense, model))
    reported = result.step_error if thermal else result.relative_h2_error
    found = max(errors), max(errors) / reported, len(result.survey.points), seconds
    print(f"seed {seed}: error {found[0]:.3g}, {found[1]:.2f} times that reported", flush=True)
    return found


if __name__ == "__main__":
    args = arguments(
        __doc__, systems={"type": int, "default": 48}, iterations={"type": int, "default": 400}
    )
    if args.quick:
        outcomes = [trial((seed, 5, 3)) for seed in range(2)]
    else:
        with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
            jobs = [(seed, args.iterations, 300) for seed in range(args.systems)]
            outcomes = pool.map(trial, jobs, chunksize=1)
    rows = []
    for k, kind in enumerate(KINDS[: len(outcomes)]):
        errors, ratios, points, seconds = np.transpose(outcomes[k :: len(KINDS)])
        typical = np.exp(np.log([errors, points, seconds]).mean(1))
        rows.append([*kind, len(errors), typical[0], ratios.max(), *typical[1:]])
    header = ["Kind", "Parameters", "Systems", "Error", "Most times the reported", "Points"]
    publish(args.out, "family_soak", [*header, "Seconds"], rows)
