"""Measure the curvature along a run of Algorithm 1, beside the paper's Lipschitz constants."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxred import limits
from jaxred.arrays import require_x64
from jaxred.compiling import jit_once
from jaxred.errors import InputError, check_count
from jaxred.linalg.curvature import lanczos, random_direction
from jaxred.losses.majorant import majorant, proven_bound, tightened
from jaxred.methods.compiled import begin, iterate_once
from jaxred.methods.palm import Palm, block_at
from jaxred.methods.problem import Problem
from jaxred.steps.blocks import BLOCKS
from jaxred.systems.model import Model

# Below this ratio of its extreme eigenvalues, a Gramian cannot be told from a singular one.
_RANK = 1e-13


@dataclass(frozen=True)
class LipschitzEntry:
    """One block at one iteration, at the point from which its step was taken."""

    iteration: int
    block: str
    analytic: float  # the paper's L
    measured: float  # the largest absolute eigenvalue of the Hessian on the allowed entries
    residual: float  # of that eigenvalue: the convergence estimate
    secant: float  # the change of the gradient over the length of the step
    descent: float  # the least L for which the descent inequality holds over the step
    least_c: float | None  # for A, the least c1 = c2 that covers all three
    proven: float | None = None  # a bound that holds all along the step; inf if none does

    @property
    def needed(self) -> float:
        return max(self.measured, self.secant, self.descent)

    @property
    def holds(self) -> bool:
        return self.needed <= self.analytic * (1 + 1e-6)

    @property
    def descent_holds(self) -> bool:
        return self.descent <= self.analytic * (1 + 1e-6)


@dataclass(frozen=True)
class LipschitzAudit:
    """The entries, and per iteration the other conditions of the convergence theorem.

    `controllability` and `observability` are the least eigenvalue of the Gramian over its
    largest, after scaling its diagonal to one. `size` is the largest norm of A, B or C,
    relative to the start's. `box_constants` are a c1 and a c2 that are proven to hold in the whole
    of the paper's box, if that was the set.
    """

    entries: tuple[LipschitzEntry, ...]
    error: np.ndarray
    size: np.ndarray
    controllability: np.ndarray
    observability: np.ndarray
    box_constants: tuple[float, float] | None = None

    @property
    def failures(self) -> tuple[LipschitzEntry, ...]:
        return tuple(entry for entry in self.entries if not entry.holds)

    @property
    def least_c(self) -> float:
        """The least c1 = c2 that would have held at every point of this run."""
        return max(entry.least_c or 0.0 for entry in self.entries)

    @property
    def bounded(self) -> bool:
        """A finite run cannot prove this; it says that nothing grew a millionfold."""
        return bool(self.size.max() < 1e6)

    @property
    def controllable(self) -> bool:
        return bool(self.controllability.min() > _RANK)

    @property
    def observable(self) -> bool:
        return bool(self.observability.min() > _RANK)

    def findings(self) -> list[str]:
        """The audit in words."""
        lines = []
        for name in BLOCKS:
            entries = [entry for entry in self.entries if entry.block == name and entry.needed > 0]
            failed = [entry for entry in entries if not entry.holds]
            slack = [entry.analytic / entry.needed for entry in entries if entry.holds] or [1.0]
            loose = f"{min(slack):.3g} to {max(slack):.3g} times larger than needed"
            if not failed:
                lines.append(f"L_{name} always holds. It is {loose}.")
                continue
            worst = min(failed, key=lambda entry: entry.analytic / entry.needed)
            broken = sum(not entry.descent_holds for entry in entries)
            lines.append(
                f"L_{name} fails at {len(failed)} of {len(entries)} iterates: at iteration "
                f"{worst.iteration} it is {worst.needed / worst.analytic:.3g} times too small. "
                f"The descent inequality fails over {broken} of those steps."
                + (f" Elsewhere it is {loose}." if len(failed) < len(entries) else "")
            )
        lines.append(f"The least c1 = c2 that would have held on this run is {self.least_c:.3g}.")
        proven = [x for x in self.entries if x.block == "A" and x.proven and x.needed > 0]
        if ratios := [(x.proven or 0) / x.needed for x in proven if x.proven != np.inf]:
            lines.append(
                f"The proven bound is {min(ratios):.3g} to {max(ratios):.3g} times what A needs."
            )
        if self.box_constants:
            c1, c2 = self.box_constants
            lines.append(f"In the whole box, c1 = {c1:.3g} and c2 = {c2:.3g} are proven to hold.")
        lines.append(f"The iterates stay within {self.size.max():.3g} times the start's norm.")
        for word, holds, values in (
            ("controllable", self.controllable, self.controllability),
            ("observable", self.observable, self.observability),
        ):
            verdict = f"all {word}" if holds else f"not all {word} to working precision"
            lines.append(f"They are {verdict} (least Gramian eigenvalue ratio {values.min():.1e}).")
        return lines


@partial(jit_once, static=("name", "steps"))
def _measure(
    problem: Problem, method: Palm, model: Model, after: Any, name: str, steps: int
) -> Any:
    block = block_at(problem, method, model, name)

    def f(point: Any) -> Any:
        return problem.objective(model._replace(**{name: block.bounds.matrix(point)}))

    product = jax.linearize(jax.grad(f), block.point)[1]
    found = lanczos(product, block.mask, random_direction(block.mask.shape), min(steps, after.size))
    moved = block.moved(block.bounds.coordinates(after))
    step = moved.point - block.point
    length = jnp.linalg.norm(step)
    secant = jnp.linalg.norm(moved.gradient - block.gradient) / length
    # Rounding in f is taken off, or a tiny step would seem to break any bound.
    excess = moved.value - block.value - jnp.vdot(block.gradient, step)
    descent = 2 * (excess - 1e-11 * problem.norm**2) / length**2
    resolved = length > 1e-8 * jnp.linalg.norm(block.point)
    over_step = jnp.where(resolved, jnp.maximum(jnp.stack([secant, descent]), 0), 0)
    b = jnp.linalg.norm(model.B) * jnp.linalg.norm(model.C)
    per_unit_c = (1 + b) * b * block.bounds.squared_norm()
    proven: Any = jnp.nan
    if problem.objective.positive:
        proven = block.lipschitz_in(2)
        if name == "A":
            proven = proven_bound(
                problem.objective, model, jnp.maximum(model.A, after), problem.pattern.A
            )
            proven *= block.bounds.squared_norm()
    numbers = (block.lipschitz, found.value, found.residual, *over_step, proven)
    return numbers, per_unit_c, (block.expansion.known.P, block.expansion.known.Q)


@jit_once
def _box_constants(problem: Problem, method: Palm) -> tuple[Any, Any]:
    """No entry of Br exceeds |Br|, so masks of ones stand for every Br and Cr of norm one."""
    corner = method.feasible_sets(problem, problem.start)[0].A.upper
    ones = Model(corner, problem.pattern.B * 1.0, problem.pattern.C * 1.0)
    parts = (majorant(problem.objective, ones, own=x, cross=not x) for x in (False, True))
    c1, c2 = (tightened(part, problem.pattern.A)[0] for part in parts)
    return c1, c2


def _eigenvalue_ratio(gramian: np.ndarray) -> float:
    diagonal = np.diag(gramian)
    if not diagonal.min() > 1e-15 * diagonal.max():
        return 0.0
    values = np.linalg.eigvalsh(gramian / np.sqrt(np.outer(diagonal, diagonal)))
    return float(max(values[0], 0) / values[-1])


def audit_lipschitz(
    problem: Problem, iterations: int = 10, *, method: Palm | None = None, lanczos_steps: int = 40
) -> LipschitzAudit:
    """Audit the iterates 0 to `iterations` of `method`, and their steps.

    Args:
        problem: from `prepare`, with the H2 objective for its loss.
        iterations: the last iterate to audit.
        method: a `Palm`; by default Algorithm 1.
        lanczos_steps: the Hessian products behind each measured curvature.
    """
    require_x64("audit_lipschitz")
    check_count("iterations", iterations, 0, limits.ITERATIONS)
    check_count("lanczos_steps", lanczos_steps, 1, 10_000)
    method = Palm() if method is None else method
    if not isinstance(method, Palm):
        raise InputError("the audit is of block steps, so method must be a Palm")
    method.check(problem)
    if problem.loss is not problem.objective:
        raise InputError("the audit is of the paper's constants, which belong to the H2 objective")
    carry = begin(problem, method, problem.start)
    first = np.array([np.linalg.norm(matrix) for matrix in carry.iterate.model])
    entries, rows = [], []
    for iteration in range(iterations + 1):
        model, error = carry.iterate.model, float(carry.iterate.error)
        size = max(np.linalg.norm(x) / norm for x, norm in zip(model, first, strict=True) if norm)
        carry = iterate_once(problem, method, carry)
        for name, after in zip(BLOCKS, carry.iterate.model, strict=True):
            numbers, per_unit_c, gramians = jax.device_get(
                _measure(problem, method, model, after, name, lanczos_steps)
            )
            analytic, measured, residual, secant, descent, proven = map(float, numbers)
            least_c = None
            if name == "A":
                least_c = max(measured, secant, descent) / float(per_unit_c or np.inf)
                rows.append((error, size, *map(_eigenvalue_ratio, gramians)))
            entries.append(
                LipschitzEntry(
                    iteration,
                    name,
                    analytic,
                    measured,
                    residual,
                    secant,
                    descent,
                    least_c,
                    None if np.isnan(proven) else proven,
                )
            )
            model = model._replace(**{name: after})
    constants = None
    if method.constraints == "box" and problem.objective.positive:
        c1, c2 = map(float, _box_constants(problem, method))
        constants = c1, c2
    errors, sizes, controllability, observability = np.array(rows).T
    return LipschitzAudit(tuple(entries), errors, sizes, controllability, observability, constants)
