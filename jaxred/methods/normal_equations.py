"""Damped least-squares steps, by whichever form of J'J is cheapest at this size."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxred.arrays import namespace, positive_definite_solver, uniform, while_loop
from jaxred.losses.linearization import Frame, Linearization
from jaxred.structures.equalities import along
from jaxred.trees import Module
from jaxred.typing import AnyArray

if TYPE_CHECKING:
    Solver = Callable[[AnyArray], AnyArray]

# The largest Jacobian that is formed, in entries, and the most multiplications spent on J'J.
JACOBIAN_ENTRIES = 16_000_000
MOST_WORK = 3e9
# A sketch with this many rows for each coordinate gives J'J to within a factor of about three.
_SKETCH_ROWS = 3
_SKETCHED_STEPS = 4
_DIAGONAL_STEPS = 40
# Random products that estimate the diagonal of J'J, to within about a half.
_PROBES = 8
# In logarithms a weight that has become small has almost no slope, and under even damping it
# neither recovers nor dies. Marquardt's scaling (a power of 1) flings such weights about instead.
_WEAK_POWER = 0.25


class NormalEquations(Module):
    """All that does not depend on the damping, so that a rejected step need not find it again."""

    gradient: AnyArray
    normals: AnyArray | None  # steps stay orthogonal to these
    metric: AnyArray  # each coordinate's share of the damping

    def solver(self, fit: Linearization, frame: Frame, damping: Any) -> Solver:
        """Maps a residual e to the step d that minimises |J d + e|^2 + damping metric.d^2."""
        raise NotImplementedError

    def pulled(self, fit: Linearization, frame: Frame, residual: AnyArray) -> AnyArray:
        """J' residual."""
        if residual is fit.residual:
            return self.gradient
        return along(self.normals)(frame.pull(fit.pull(residual)))


def _metric(diagonal: AnyArray, cost: Any) -> AnyArray:
    """From the diagonal of J'J: 1, or less for a coordinate that moves little of the residual."""
    least = max(1e-60, float(np.finfo(diagonal.dtype).tiny))
    return namespace(diagonal).minimum(diagonal / (cost + least**5) + least, 1) ** _WEAK_POWER


def _damped(gram: AnyArray, damping: Any) -> Solver:
    return positive_definite_solver(gram + damping * namespace(gram).eye(len(gram)))


class _Dense(NormalEquations):
    J: AnyArray  # in coordinates whose metric is 1
    gram: AnyArray  # J'J, or J J' if that is smaller

    def solver(self, fit: Linearization, frame: Frame, damping: Any) -> Solver:
        solve, tangent, back = (
            _damped(self.gram, damping),
            along(self.normals),
            -(self.metric**-0.5),
        )
        if len(self.gram) < frame.size:
            return lambda residual: tangent(back * (solve(residual) @ self.J))
        return lambda residual: tangent(back * solve(residual @ self.J))


class _MatrixFree(NormalEquations):
    """Conjugate gradients, with the diagonal of J'J or a sketch of it for a preconditioner."""

    estimate: AnyArray
    steps: int

    def solver(self, fit: Linearization, frame: Frame, damping: Any) -> Solver:
        tangent, xp = along(self.normals), namespace(self.estimate)
        sketched, damping = self.estimate.ndim == 2, damping * self.metric
        precondition = (
            _damped(self.estimate, damping) if sketched else lambda x: x / (self.estimate + damping)
        )

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, rest, direction, last, count = state
            scaled = tangent(precondition(rest))
            size = rest @ scaled
            direction = scaled + size / last * direction
            image = self.pulled(fit, frame, fit.push(frame.push(direction)))
            image = image + tangent(damping * direction)
            length = size / (direction @ image)
            return x + length * direction, rest - length * image, direction, size, count + 1

        def solve(residual: AnyArray) -> AnyArray:
            b = -self.pulled(fit, frame, residual)
            # The acceleration is a small correction, so it needs less care than the step.
            steps = self.steps if residual is fit.residual else self.steps // 2
            first = (0 * b, b, 0 * b, xp.ones(()), xp.zeros((), int))
            return while_loop(
                lambda s: (s[4] < steps) & (s[1] @ s[1] > 1e-6 * (b @ b)), step, first
            )[0]

        return solve


def normal_equations(fit: Linearization, frame: Frame, normals: AnyArray | None) -> NormalEquations:
    count, size, tangent = len(fit.residual), frame.size, along(normals)
    xp = namespace(fit.residual)
    rows, products = _SKETCH_ROWS * size, 3 * _DIAGONAL_STEPS * fit.product_work()
    affordable = count * size * min(count, size) <= max(MOST_WORK, products * (count < 2 * rows))
    if affordable and fit.jacobian_entries(frame) <= JACOBIAN_ENTRIES:
        J = tangent(fit.jacobian(frame))
        gradient, metric = fit.residual @ J, _metric(xp.einsum("ij,ij->j", J, J), fit.cost)
        J = J * metric**-0.5
        return _Dense(gradient, normals, metric, J, J @ J.T if count < size else J.T @ J)
    gradient = tangent(frame.pull(fit.pull(fit.residual)))
    # A product with a dense matrix runs several times faster than many small ones.
    worthwhile = rows * size**2 <= 4 * products and rows * size <= JACOBIAN_ENTRIES
    if worthwhile and (sketch := fit.sketch(frame, rows)) is not None:
        sketch = tangent(sketch)
        gram = sketch.T @ sketch
        return _MatrixFree(
            gradient, normals, _metric(gram.diagonal(), fit.cost), gram, _SKETCHED_STEPS
        )
    signs = xp.sign(uniform(xp, 0, 0, _PROBES * count) - 0.5).reshape(_PROBES, count)
    diagonal = xp.stack([frame.pull(fit.pull(probe)) ** 2 for probe in signs]).mean(0)
    # An iteration should take about as long however large the model is.
    steps = int(
        np.clip(MOST_WORK / (fit.product_work() + 1), _DIAGONAL_STEPS // 4, _DIAGONAL_STEPS)
    )
    return _MatrixFree(gradient, normals, _metric(diagonal, fit.cost), diagonal, steps)
