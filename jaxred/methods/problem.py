"""All that a method sees: a loss, a structure and a start."""

from __future__ import annotations

from dataclasses import InitVar
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxred.arrays import full_precision, is_traced, namespace
from jaxred.errors import InputError
from jaxred.losses.h2 import H2, QuadratureH2, following
from jaxred.losses.protocol import Loss, as_loss, misfit_at
from jaxred.losses.response import inside_domain
from jaxred.structures.equalities import restore
from jaxred.structures.protocol import Structure, as_structure
from jaxred.systems.model import Model, as_block, from_block
from jaxred.trees import Module, replace

if TYPE_CHECKING:
    from jaxtyping import Array


class Problem(Module):
    """A reduction problem, made by `prepare`. With a shift, all of it is of the shifted system.

    Attributes:
        objective: the paper's f.
        loss: what is minimised. It is the objective, unless `with_loss` gave another.
        structure: the feasible models.
        start: the starting model.
        pattern: masks of the entries that may be nonzero.
        norm: the H2 norm of the full system.
        shift: what was subtracted from the diagonal of A.

    `dataclasses.replace` may give it another start, pattern or objective.
    """

    objective: QuadratureH2
    start: Model
    pattern: Model
    norm: Any
    shift: Any
    structure: Structure
    _loss: Loss | None = None  # None stands for the objective, so that it is not held twice
    # `dataclasses.replace` reads this from the problem that it copies, and hands it to the copy.
    _original: InitVar[Any] = property(lambda self: self)

    def __post_init__(self, original: Any) -> None:
        if not isinstance(self.objective, QuadratureH2):
            raise InputError(
                "the objective is what the H2 error is measured by, so it must come from "
                "jaxred.objective. To minimise something else, use problem.with_loss"
            )
        vars(self)["structure"] = as_structure(self.structure)
        if not isinstance(original, Problem):
            return
        if not all(map(_is_same, self.pattern, original.pattern)):
            vars(self).update(self._on_new_pattern(original.pattern))
        if self.objective is not original.objective:
            vars(self).update(vars(self._following(self.objective.with_norm())))

    def _following(self, objective: QuadratureH2) -> Problem:
        """With another objective, and all that depends on it."""
        norm = self.norm if objective.norm is None else objective.norm
        moved = replace(self, objective=objective, norm=norm, shift=objective.shift)
        return moved if self._loss is None else moved.with_loss(following(self._loss, None))

    def _on_new_pattern(self, old: Model) -> dict[str, Any]:
        A, B, C = (np.asarray(mask, bool) for mask in self.pattern)
        if [x.shape for x in (A, B, C)] != [x.shape for x in self.start]:
            raise InputError("the pattern must be three masks, in the shapes of the start")
        pattern = Model(A | np.eye(len(A), dtype=bool), B, C)
        structure = self.structure.within(pattern)
        start = Model(*(x * mask for x, mask in zip(self.start, pattern, strict=True)))
        opened = as_block(pattern) * (1 - as_block(old))
        if opened.any():
            # A weight of zero has no logarithm, so a new entry begins faint.
            sizes = as_block(Model(*(abs(x).max() + 0 * x for x in start)))
            seeded = from_block(as_block(start) + 1e-4 * opened * sizes, len(A))
            start = structure.decode(structure.encode(seeded))
        return {"pattern": pattern, "start": start, "structure": structure}

    @property
    def loss(self) -> Loss:
        return self.objective if self._loss is None else self._loss

    @full_precision
    def with_loss(self, loss: Any) -> Problem:
        """The problem of minimising a function of the model, or an object from `jaxred.losses`.

        Histories, line searches and the best iterate then follow it. Errors stay H2 errors.
        """
        loss = following(as_loss(loss), self.objective)
        if type(loss) is H2:
            return replace(self, _loss=None)
        return with_bound_loss(self, loss.bind(self))

    @full_precision
    def with_system(self, full: Model) -> Problem:
        """The same problem for another full system, small and dense. It may be traced.

        The frequencies, the times, the start and the pattern stay, so the system should be near
        the problem's own. One that is not stable or too far is refused, or if traced gives NaN.
        """
        from jaxred.losses.retargeting import retargeted

        if self.structure.equalities(self.structure.encode(self.start)) is not None:
            raise InputError(
                "this structure holds a gain or another equality of the old system, so it cannot "
                "follow a new one"
            )
        return self._following(retargeted(self.objective, full))

    def with_structure(self, structure: Any) -> Problem:
        """The problem on another feasible set, from the nearest start that it has."""
        structure = as_structure(structure)
        coordinates = structure.encode(self.start)
        if np.ndim(coordinates) != 1:
            raise InputError("a structure's encode must return one vector of coordinates")
        start = Model(*structure.decode(structure.project(coordinates)))
        return replace(self, structure=structure, start=start)

    @full_precision
    def random_start(self, key: Array, spread: Any = 1.0) -> Model:
        """A feasible model, with each weight of the start moved by about a factor exp(spread)."""
        import jax

        structure = self.structure
        coordinates = structure.encode(self.start)
        moved = structure.project(coordinates + spread * jax.random.normal(key, coordinates.shape))
        return Model(*structure.decode(restore(structure, moved, 100)[0]))

    @full_precision
    def is_feasible(self, model: Model) -> Any:
        """Whether a model is stable, zero outside the pattern, and of the structure."""
        time, xp = self.objective.time, namespace(model.A)
        stable = inside_domain(0.0, model, time) == 0
        in_pattern = xp.where(as_block(self.pattern), True, as_block(model) == 0).all()
        return stable & in_pattern & self.structure.contains(model)

    def relative_error(self, f: Any) -> Any:
        """The relative H2 error at a value of f. It cancels, so it is noise below about 1e-7."""
        error = misfit_at(self.objective, f)
        return np.nan * f if error is None else error


def with_bound_loss(problem: Problem, loss: Loss) -> Problem:
    structure = problem.structure.in_any_units() if loss.sees_states else problem.structure
    return replace(problem, _loss=loss, structure=structure)


def _is_same(new: Any, old: Any) -> bool:
    return new is old or (not is_traced(new) and not is_traced(old) and np.array_equal(new, old))
