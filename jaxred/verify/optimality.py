"""Whether a model is a local minimum, from the slope and the curvature, and by trying them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg as la

from jaxred.arrays import require_x64
from jaxred.compiling import jit_once
from jaxred.errors import InputError, check_number
from jaxred.methods.implicit import excess, loss_scale
from jaxred.methods.problem import Problem
from jaxred.structures.equalities import restore
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model
from jaxred.trees import replace

# A weight is at its bound if it is below this share of the start's, and no loss depends on it.
_SMALL, _IDLE = 1e-3, 1e-3
# Beside the largest, a curvature below this is rounding.
_FLAT = 1e-10
_LENGTHS = 0.5 ** np.arange(0, 30, 1.5)
_RESTORING_STEPS = 6


@dataclass(frozen=True)
class Optimality:
    """Slopes and curvatures are relative: of the loss over what is left of it, for a change of
    each weight by its own size. A weight at its bound is measured by its size at the start.

    Attributes:
        is_minimum: whether no step that was tried gains more than the tolerance.
        gain: the largest share of the loss that one of those steps gained.
        projected_gradient: the length of the gradient, without what presses against a bound.
        active: the names of the weights that are zero, and of other coordinates at a bound.
        multipliers: one for each of those. A negative one wants to leave its bound.
        equality_multipliers: one for each of the structure's equalities.
        least_curvature: on the free coordinates, along the equalities. Where this is no
            minimum, weights at a bound that nothing presses on count as free.
        flat_directions: how many of those have no curvature, mostly since they change no response.
        direction: if this is no minimum, what to add to the model for a feasible and better one.
    """

    is_minimum: bool
    gain: float
    projected_gradient: float
    active: tuple[str, ...]
    multipliers: np.ndarray
    equality_multipliers: np.ndarray
    least_curvature: float
    flat_directions: int
    direction: Model | None

    def __str__(self) -> str:
        found = (
            "a minimum"
            if self.is_minimum
            else f"no minimum: a step gains {self.gain:.2g} of the loss"
        )
        return (
            f"This is {found}. The projected gradient is {self.projected_gradient:.1e}, with "
            f"{len(self.active)} active constraints. The least curvature is "
            f"{self.least_curvature:.1e}, and {self.flat_directions} directions are flat."
        )


def _mismatch(structure: Any, x: Any) -> Any:
    return x[:0] if (mismatch := structure.equalities(x)) is None else mismatch


@jit_once
def _slopes(problem: Problem, structure: Any, x: Any, multipliers: Any) -> Any:
    """The Lagrangian's gradient and Hessian, and the normals of the equalities."""

    def slope(x: Any) -> Any:
        value = jax.grad(
            lambda x: (
                excess(problem, Model(*structure.decode(x))) + multipliers @ _mismatch(structure, x)
            )
        )(x)
        return value, value

    hessian, gradient = jax.jacfwd(slope, has_aux=True)(x)
    return gradient, hessian, jax.jacfwd(_mismatch, 1)(structure, x)


@jit_once
def _trial(problem: Problem, structure: Any, x: Any, back: Any) -> Any:
    """The feasible model near some coordinates, and its loss. `back` leads to the equalities."""

    def restore(_: Any, x: Any) -> Any:
        return structure.project(x - back @ _mismatch(structure, x))

    x = jax.lax.fori_loop(0, _RESTORING_STEPS, restore, structure.project(x))
    model, held = Model(*structure.decode(x)), (abs(_mismatch(structure, x)) < 1e-8).all()
    feasible = held & (problem.loss(model) < np.inf)
    return model, jax.numpy.where(feasible, excess(problem, model), np.inf)


def _tangent_spectrum(H: Any, normals: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """The curvatures and their directions, on some coordinates and along the equalities."""
    basis = np.eye(len(mask))[:, mask]
    if len(normals) and mask.any():
        basis = basis @ la.null_space(normals @ basis, 1e-9)
    values, vectors = np.linalg.eigh(basis.T @ H @ basis)
    return values, basis @ vectors


def check_optimality(problem: Problem, model: Model, *, tolerance: float = 1e-3) -> Optimality:
    """Whether a model is a local minimum of the problem's loss, on its structure.

    Steps are tried along Newton's direction, along the slope, away from each bound, and along
    any negative curvature. So an answer of no comes with a model that is better.

    Args:
        problem: from `prepare`, perhaps with another loss or structure.
        model: a stable one in the pattern, of the shifted system if there is a shift. If it is
            not of the structure it is no minimum, and the figures are of the nearest that is.
        tolerance: the share of what is left of the loss that a step may still gain.
    """
    require_x64("check_optimality")
    if not isinstance(problem, Problem):
        raise InputError(f"check_optimality takes a Problem, not {type(problem).__name__}")
    check_number("tolerance", tolerance, 0, 1)
    objective: Any = problem.objective
    if (model := objective.checked(model)).A.shape != problem.start.A.shape:
        raise InputError(f"the model has {len(model.A)} states, not {len(problem.start.A)}")
    if not replace(problem, structure=Structure()).is_feasible(model):
        raise InputError("the model is not stable, or has entries outside the problem's pattern")
    if problem.structure.contains(model):
        return _examined(problem, model, tolerance)
    inside = restore(problem.structure, problem.structure.encode(model), 100)[0]
    found = _examined(problem, near := Model(*problem.structure.decode(inside)), tolerance)
    better = near if found.direction is None else map(np.add, near, found.direction)
    return dataclasses.replace(
        found, is_minimum=False, direction=Model(*map(np.subtract, better, model))
    )


def _examined(problem: Problem, model: Model, tolerance: float) -> Optimality:
    structure, names = problem.structure.in_any_units().in_weights()
    x, first = (np.asarray(structure.encode(each)) for each in (model, problem.start))
    unit, count = float(loss_scale(problem, model)), len(_mismatch(structure, x))
    names += [f"coordinate {k}" for k in range(len(names), len(x))]
    is_weight = np.array([x is None or not x.startswith("coordinate") for x in names])
    moves = np.array([x is not None for x in names])

    slope, H, normals = map(np.asarray, _slopes(problem, structure, x, np.zeros(count)))
    effect = (abs(slope) * x + abs(np.diag(H)) * x**2 + abs(normals).sum(0) * x * unit) / unit
    # A weight that the start lacks too is measured by the largest of its kind.
    kinds = np.array([(name or "?")[0].replace("l", "A") for name in names])
    usual = np.maximum(first, _SMALL * np.array([first[kinds == kind].max() for kind in kinds]))
    zero = is_weight & moves & (x <= _SMALL * usual) & (effect <= _IDLE * tolerance)
    sizes = np.where(is_weight, np.where(zero, usual, x), 1.0) * moves
    normals, nudge = normals * sizes, 1e-6 * sizes * np.sign(slope)
    pressed = (abs(np.asarray(structure.project(x - nudge)) - x) < abs(nudge) / 10) & ~zero
    free = moves & ~zero & ~pressed
    multipliers = -np.linalg.lstsq(normals[:, free].T, (slope * sizes)[free], 1e-9)[0]
    slope, H, _ = map(np.asarray, _slopes(problem, structure, x, multipliers))
    slope, H = slope * sizes / unit, (H + H.T) / 2 * sizes * sizes[:, None] / unit
    downhill = np.where(free, -slope, np.maximum(-slope, 0) * zero)

    values, vectors = _tangent_spectrum(H, normals, free)
    flat = _FLAT * abs(values).max(initial=0) + abs(slope[free]).max(initial=0)
    ways = [downhill / max(abs(downhill).max(), 1e-300)]
    for damping in (flat, 1e3 * flat):
        newton = vectors @ (downhill @ vectors / (abs(values) + damping + 1e-300))
        ways.append(newton / max(abs(newton).max(), 1))
    leaving = downhill * zero
    ways += [np.eye(len(x))[k] for k in np.argsort(-leaving)[:3] if leaving[k] > 0]
    # A bound that nothing presses on can be left along a negative curvature too.
    for mask in (free, free | (zero & (slope <= tolerance))):
        lowest, way = _tangent_spectrum(H, normals, mask)
        if len(lowest) and lowest[0] < 0:
            ways += [way[:, 0], -way[:, 0]]

    back = sizes[:, None] * np.linalg.pinv(normals * free, 1e-9)
    here = float(_trial(problem, structure, x, back)[1])
    tried = (
        _trial(problem, structure, x + t * sizes * way, back) for way in ways for t in _LENGTHS
    )
    better, value = min(tried, key=lambda trial: float(np.nan_to_num(trial[1], nan=np.inf)))
    gain, active = (
        max(min(here, float(excess(problem, model))) - float(value), 0) / unit,
        zero | pressed,
    )
    return Optimality(
        is_minimum=gain <= tolerance,
        gain=gain,
        projected_gradient=float(np.linalg.norm(downhill)),
        active=tuple(str(names[k]) for k in np.flatnonzero(active)),
        multipliers=np.where(zero, slope, abs(slope))[active],
        equality_multipliers=multipliers / unit,
        least_curvature=float((values if gain <= tolerance else lowest).min(initial=np.inf)),
        flat_directions=int((abs(values) <= flat).sum()),
        direction=None if gain <= tolerance else Model(*map(np.subtract, better, model)),
    )
