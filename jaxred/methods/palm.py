"""The paper's Algorithm 1: a projected step on A, then B, then C, each at the newest values."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxred.arrays import norm, select
from jaxred.compiling import jit_loop
from jaxred.errors import InputError, check_setting
from jaxred.losses.expansion import Expansion, expand
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Iterate, Method, need_convex_sets
from jaxred.methods.status import Run
from jaxred.steps.adapters import as_rule
from jaxred.steps.blocks import BLOCKS, Block
from jaxred.systems.model import Model
from jaxred.trees import replace


class _Position(NamedTuple):
    points: Model  # the coordinates of each block
    expansion: Expansion


class _State(NamedTuple):
    position: _Position
    bounds: Model
    rules: tuple[Any, ...]


class Palm(Method):
    """Algorithm 1, to the letter by default.

    Args:
        step: a rule from `jaxred.steps` or its name, an optax transformation, or your own rule.
            A dict with keys among "A", "B" and "C", or a triple, gives one rule per block.
        constraints: "box" for the paper's Perron box, or "signs" for every feasible model.
        c, c1, c2: the step is 1 / (c L), with L_A = (c1 + c2 b) b and b = |B| |C|.
        epsilon, gamma: the box keeps eigenvalues below -epsilon and the diagonal above -gamma.
        tolerance: stop when the stationarity measure is below this.
    """

    step: Any = "paper"
    constraints: str = "box"
    c: Any = 1.1
    c1: Any = 1.0
    c2: Any = 1.0
    epsilon: Any = 1e-6
    gamma: Any = 1e7
    tolerance: Any = 1e-8

    name: ClassVar[str] = "palm"

    def __post_init__(self) -> None:
        if self.constraints not in ("box", "signs"):
            raise InputError(f'constraints must be "box" or "signs", not {self.constraints!r}')
        for name in ("c", "c1", "c2", "epsilon", "gamma", "tolerance"):
            check_setting(self, name, 0, math.inf, closed=name in ("c1", "c2", "tolerance"))
        step = self.step
        if isinstance(step, dict):
            if not step.keys() <= set(BLOCKS):
                raise InputError(f'the keys of step must be "A", "B" or "C", not {list(step)}')
            step = [step.get(name, "paper") for name in BLOCKS]
        if isinstance(step, list | tuple) and not hasattr(step, "update"):
            if len(step) != len(BLOCKS):
                raise InputError("step must be one rule, or three: for A, B and C")
            object.__setattr__(self, "step", Model(*map(as_rule, step)))
        else:
            object.__setattr__(self, "step", as_rule(step))

    @property
    def rules(self) -> Model:
        """The rule of each block."""
        return self.step if isinstance(self.step, Model) else Model(*[self.step] * 3)

    def check(self, problem: Problem) -> None:
        need_convex_sets(self, problem)

    def without_reverse_mode(self, problem: Problem) -> str | None:
        reasons = (getattr(rule, "without_reverse_mode", lambda: None)() for rule in self.rules)
        return next(filter(None, reasons), None)

    def feasible_sets(self, problem: Problem, start: Model) -> tuple[Model, Model]:
        """The set of each block, and the start in the units that those sets need."""
        sets: Any = problem.structure.convex()
        pattern = problem.pattern
        if self.constraints == "signs":
            if getattr(self.rules.A, "keeps_stability", False):
                for_A = sets.metzler(pattern)
            else:
                start, for_A = sets.dominant(start, pattern, rescaling=not problem.loss.sees_states)
        else:
            for_A = sets.box(pattern, self.epsilon, self.gamma)
        return Model(for_A, sets.port("B", pattern), sets.port("C", pattern)), start

    def block(self, problem: Problem, bounds: Model, at: _Position, name: str) -> Block:
        own = getattr(bounds, name), getattr(at.points, name)
        return Block(at.expansion, *own, self.c, self.c1, self.c2, -(problem.norm**2) / 2, name)

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        bounds, start = self.feasible_sets(problem, start)
        points = Model(*(b.project(b.coordinates(x)) for b, x in zip(bounds, start, strict=True)))
        at = _locate(problem, bounds, points)
        blocks = [self.block(problem, bounds, at, name) for name in BLOCKS]
        rules = tuple(rule.init(block) for rule, block in zip(self.rules, blocks, strict=True))
        return self._report(problem, bounds, at, 4), _stripped(_State(at, bounds, rules))

    def advance(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        at, bounds, rules, solves = state.position, state.bounds, [], iterate.solves
        at = at._replace(expansion=replace(at.expansion, loss=problem.loss))
        for name, rule, rule_state in zip(BLOCKS, self.rules, state.rules, strict=True):
            block = self.block(problem, bounds, at, name)
            point, rule_state, info = rule.update(block, rule_state)
            rules.append(rule_state)
            solves += at.expansion.solves(name, 0, 0, hand_overs=1) + getattr(info, "solves", 0)
            # Projecting again costs nothing, and keeps the iterates feasible under any rule.
            point = block.project(point)
            expansion = at.expansion.handed_on(name, block.bounds.matrix(point))
            at = _Position(at.points._replace(**{name: point}), expansion)
        return self._report(problem, bounds, at, solves), _stripped(
            _State(at, bounds, tuple(rules))
        )

    def _report(self, problem: Problem, bounds: Model, at: _Position, solves: Any) -> Iterate:
        blocks = [self.block(problem, bounds, at, name) for name in BLOCKS]
        stationarity = norm(jnp.stack([_unsettled(block, problem.norm) for block in blocks]))
        converged = stationarity < self.tolerance
        return Iterate(
            blocks[0].model, blocks[0].value, None, stationarity, solves, converged, True
        )

    def explain(self, problem: Problem, run: Run) -> Iterator[str]:
        errors = run.history.error
        # The history comes from f, whose rounding is about 1e-14 in the squared relative error.
        rises = np.flatnonzero(np.diff(errors**2) > 1e-9 * errors[:-1] ** 2 + 1e-12)
        if len(rises) and problem.loss.misfit_is_h2:
            k = rises[0]
            cause = getattr(self.rules.A, "why_it_rises", "this step rule does not promise descent")
            ended = " It ended above the start's." if errors[-1] > errors[0] else ""
            yield (
                f"The error rose from {errors[k]:.3g} to {errors[k + 1]:.3g} at iteration {k + 1}, "
                f"because {cause}.{ended} The model is the best iterate. "
                "--step backtracking never goes uphill."
            )
        sets: Any = problem.structure.convex()
        unfit = sets.perron.roots.max() + self.epsilon > 0 or abs(sets.center).max() > self.gamma
        if self.constraints == "box" and unfit:
            yield (
                "In this unit of time, epsilon and gamma would leave the start outside the paper's "
                "box, so values relative to the start were used."
            )


def _stripped(state: _State) -> _State:
    """Without the loss, whose large arrays the loop would otherwise copy at every iteration."""
    at = state.position
    return state._replace(position=at._replace(expansion=replace(at.expansion, loss=None)))


def _locate(problem: Problem, bounds: Model, points: Model) -> _Position:
    model = Model(*(b.matrix(point) for b, point in zip(bounds, points, strict=True)))
    return _Position(points, expand(problem.loss, model))


def _unsettled(block: Block, h2_norm: Array) -> Array:
    """The projected gradient, with the block and f each scaled to size one."""
    size = norm(block.point)
    size = jnp.where(size > 0, size, 1.0)
    return norm(block.descend((size / h2_norm) ** 2) - block.point) / size


def block_at(problem: Problem, method: Palm, model: Model, name: str) -> Block:
    """One block at a given model. Under "signs" the model must have negative row sums."""
    bounds = method.feasible_sets(problem, problem.start)[0]
    points = Model(*(b.coordinates(x) for b, x in zip(bounds, model, strict=True)))
    return method.block(problem, bounds, _locate(problem, bounds, points), name)


@partial(jit_loop, static=("name",))
def _update_block(problem: Problem, method: Palm, model: Model, size: Any, name: str) -> Model:
    if name == "A" and method.constraints == "signs":
        if problem.loss.sees_states:
            problem = replace(problem, start=model)
        else:
            dominant = (problem.objective.time.generator(model).A.sum(1) < 0).all()
            model = select(dominant, model, method.feasible_sets(problem, model)[1])
    block = block_at(problem, method, model, name)
    size = 1 / (method.c * block.lipschitz) if size is None else size
    return model._replace(**{name: block.bounds.matrix(block.descend(size))})


def update_block(
    problem: Problem, model: Model, block: str, step_size: Any = None, method: Palm | None = None
) -> Model:
    """One jitted, projected gradient step on block "A", "B" or "C".

    Args:
        problem: supplies the loss and the pattern.
        model: where the step is taken.
        block: the matrix that moves.
        step_size: by default the paper's 1 / (c L).
        method: supplies the feasible set and the constants.
    """
    if block not in BLOCKS:
        raise InputError(f'block must be "A", "B" or "C", not {block!r}')
    method = Palm() if method is None else method
    method.check(problem)
    objective: Any = problem.objective
    return _update_block(problem, method, objective.checked(model), step_size, block)
