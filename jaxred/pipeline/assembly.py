"""Turn a start and a surrogate into the pytree that the methods work on."""

from typing import NamedTuple

import jax
import numpy as np

from jaxred.h2.cost import exact_objective, surrogate_objective
from jaxred.optimize.cascade import with_cascade
from jaxred.optimize.chart import Chart, Rows, build_chart, row_scaling
from jaxred.optimize.feasible import perron_data
from jaxred.optimize.problem import Problem
from jaxred.sparse.graph import downstream, strong_components
from jaxred.start.aggregation import Start
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.quadrature import build_grid
from jaxred.systems.dynamics import Dynamics, pinned_rates
from jaxred.systems.model import Model, dual, part_roots, shift_model


class Demands(NamedTuple):
    """What the fit must hold to, besides feasibility."""

    keep_edges: float = 0.0
    constraint: str | None = None


class Sizes(NamedTuple):
    """The shapes that decide whether two problems of one order share a compilation."""

    frequencies: int = 0
    coordinates: int = 0

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        return cls(len(problem.grid.weights), len(problem.chart.row))


ANY_SIZES = Sizes()


def assemble(
    dynamics: Dynamics,
    surrogate: Surrogate,
    start: Start,
    demands: Demands,
    *,
    model: Model | None = None,
    exact: bool = False,
    least: Sizes = ANY_SIZES,
) -> Problem:
    """The problem of the shifted system. `model` is where to begin, if not at `start.model`."""
    origin = shift_model(start.model, dynamics.shift)
    begin = origin if model is None else shift_model(model, dynamics.shift)
    poles = np.linalg.eigvals(begin.A)
    system_poles = np.diag(surrogate.form.A)
    slow = min(-system_poles.real.max(), -part_roots(begin.A).max(), -part_roots(origin.A).max())
    fast = max(abs(system_poles).max(), abs(np.diag(begin.A)).max())
    slow, fast = slow / 30, fast * 30
    center = origin.A if _inside_box(begin.A, origin.A, start.pattern.A) else begin.A
    system, resolution = dynamics.system, max(surrogate.error, 1e-12)
    grid = build_grid(surrogate, poles, slow, fast, least.frequencies)
    chart = _chart(dynamics, start, demands, slow, fast, resolution, least.coordinates)
    problem = Problem(
        objective=(
            exact_objective(dynamics.resolvent, system.B, system.C)
            if exact
            else surrogate_objective(surrogate)
        ),
        start=begin,
        pattern=start.pattern,
        norm=np.float64(surrogate.norm),
        shift=np.float64(dynamics.shift),
        box_center=center,
        perron=perron_data(center),
        grid=grid,
        chart=with_cascade(chart, grid, surrogate.model, start.pattern),
    )
    return jax.device_put(problem)


def _inside_box(A: np.ndarray, center: np.ndarray, pattern: np.ndarray) -> bool:
    """Whether a resumed run can keep the box of its first start."""
    roots, outer, same_part = perron_data(center)
    upper = np.where(same_part | (center == 0), center - roots[:, None] * outer, np.inf)
    return bool((upper >= A)[pattern].all())


def steady_units(dynamics: Dynamics, start: Start) -> np.ndarray:
    """The value that each state should settle at when all inputs are 1; zero if none reaches it."""
    A, B, _ = shift_model(start.model, dynamics.resting_shift)
    own = np.linalg.solve(-A, B.sum(1)) * downstream(A, B.any(1))
    if start.readout is None:
        return np.maximum(own, 0)
    averages = start.readout @ dynamics.steady_state
    # Clusters can be wired to an input that reaches none of their nodes, or only as rounding.
    reliable = (averages > 1e-7 * averages.max()) & (own > 0)
    return np.where(reliable, averages, np.maximum(own, 0))


def _chart(
    dynamics: Dynamics,
    start: Start,
    demands: Demands,
    slow: float,
    fast: float,
    resolution: float,
    least_size: int,
) -> Chart:
    model, pattern, critical = (
        shift_model(start.model, dynamics.shift),
        start.pattern,
        start.critical,
    )
    transposed = dynamics.laplacian == "flow"
    if transposed:
        model, pattern = dual(model), dual(pattern)
    r = len(model.A)
    edges = pattern.A & ~np.eye(r, dtype=bool)
    nowhere = np.zeros(r, bool)
    pins = pinned_rates(shift_model(model, -dynamics.shift).A, critical)
    offset = dynamics.shift - dynamics.resting_shift
    steady = np.zeros(r)
    if dynamics.laplacian:
        offset = dynamics.shift
        rows = Rows(edges, np.full(r, dynamics.shift), nowhere, nowhere, pins)
    else:
        if demands.keep_edges and not critical.any():
            steady = steady_units(dynamics, start)
        tied = steady > 0
        parts = strong_components(pattern.A)
        counted = edges & (~critical[:, None] | (parts[:, None] == parts)) & (~tied[:, None] | tied)
        # The delivered model, shifted back, may be no less stable than the system.
        kept = 0.0 if dynamics.stability.kind == "growing" else dynamics.shift
        margin = min(slow, -part_roots(model.A)[~critical].max(initial=-np.inf) / 2 - kept / 2)
        free = ~critical & ~tied
        rows = Rows(counted, kept + margin * free, free, tied, pins)
    units = np.where(steady > 0, steady, row_scaling(np, rows, model))
    held = np.zeros((len(model.C), model.B.shape[1]))
    if demands.constraint:
        value = dynamics.gain if demands.constraint == "gain" else dynamics.long_run_value
        held = value.T if transposed else value
    if demands.constraint == "long-run":
        # Rows and columns too faint to matter are raised as a whole, which keeps the rank.
        for axis in (0, 1):
            size = held.max(axis, keepdims=True)
            held = held / np.where(size > 0, size, 1) * np.maximum(size, 1e-11 * held.max())
    if demands.constraint == "gain":
        # Where clusters join an input to an output that it never reaches, the link must fade.
        joined = np.stack([model.C @ downstream(model.A, b > 0) for b in model.B.T], axis=1) > 0
        held = np.maximum(held, 1e-11 * held.max() * joined)
    return build_chart(
        model,
        pattern,
        rows,
        units,
        demands.keep_edges,
        fast,
        least_size,
        held=held,
        offset=np.float64(offset),
        resolution=np.float64(resolution),
        constraint=demands.constraint,
        transposed=transposed,
        fixed_units=demands.keep_edges > 0,
    )
