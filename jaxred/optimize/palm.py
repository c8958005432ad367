"""The paper's Algorithm 1: a projected step on A, then B, then C, each at the newest values."""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.errors import InputError, check_number
from jaxred.h2.cost import Gramians
from jaxred.h2.jaxtools import pytree, static
from jaxred.h2.schur import Schur, schur
from jaxred.optimize.blocks import BLOCKS, Block
from jaxred.optimize.feasible import Bounds, nonnegative, perron_box, sign_set
from jaxred.optimize.loop import Iterate, running_until
from jaxred.optimize.problem import Problem
from jaxred.optimize.status import History
from jaxred.steps.adapters import as_rule
from jaxred.systems.model import Model


class _Position(NamedTuple):
    points: Model  # the coordinates of each block
    form: Schur
    gramians: Gramians


class _State(NamedTuple):
    position: _Position
    bounds: Model
    rules: tuple[Any, ...]


@pytree
class Palm:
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
    constraints: str = static(default="box")
    c: Any = 1.1
    c1: Any = 1.0
    c2: Any = 1.0
    epsilon: Any = 1e-6
    gamma: Any = 1e7
    tolerance: Any = 1e-8

    name = "palm"
    default_iterations = 1000

    def __post_init__(self) -> None:
        if self.constraints not in ("box", "signs"):
            raise InputError(f'constraints must be "box" or "signs", not {self.constraints!r}')
        for name in ("c", "c1", "c2", "epsilon", "gamma", "tolerance"):
            value = getattr(self, name)
            if isinstance(value, Real | str):
                check_number(name, value, 0, math.inf, closed=name in ("c1", "c2", "tolerance"))
                object.__setattr__(self, name, float(value))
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

    def feasible_sets(self, problem: Problem, start: Model) -> tuple[Model, Model]:
        """The set of each block, and the start in the units that those sets need."""
        pattern = problem.pattern
        for_A: Bounds
        if self.constraints == "signs":
            start, for_A = sign_set(start, pattern.A)
        else:
            for_A = perron_box(
                problem.box_center, pattern.A, problem.perron, self.epsilon, self.gamma
            )
        return Model(for_A, nonnegative(pattern.B), nonnegative(pattern.C)), start

    def block(self, problem: Problem, bounds: Model, at: _Position, name: str) -> Block:
        return Block(
            problem.objective,
            _model(bounds, at.points),
            at.form,
            at.gramians,
            getattr(bounds, name),
            getattr(at.points, name),
            self.c,
            self.c1,
            self.c2,
            name,
        )

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        bounds, start = self.feasible_sets(problem, start)
        points = Model(*(b.project(b.coordinates(x)) for b, x in zip(bounds, start, strict=True)))
        at = _locate(problem, bounds, points)
        blocks = [self.block(problem, bounds, at, name) for name in BLOCKS]
        rules = tuple(rule.init(block) for rule, block in zip(self.rules, blocks, strict=True))
        return self._report(problem, bounds, at, jnp.array(4)), _State(at, bounds, rules)

    def advance(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        at, bounds, rules = state.position, state.bounds, []
        f, solves = problem.objective, iterate.record.solves
        for name, rule, rule_state in zip(BLOCKS, self.rules, state.rules, strict=True):
            block = self.block(problem, bounds, at, name)
            point, rule_state, info = rule.update(block, rule_state)
            rules.append(rule_state)
            solves += 2 + getattr(info, "solves", 0)
            # Projecting again costs nothing, and keeps the iterates feasible under any rule.
            points = at.points._replace(**{name: block.project(point)})
            model = _model(bounds, points)
            form = schur(model.A) if name == "A" else at.form
            # Only the pair of equations that the next block reads is solved again.
            X, P, Y, Q = at.gramians
            if name == "B":
                X, P = f.reachability(model, form)
            else:
                Y, Q = f.observability(model, form)
            at = _Position(points, form, Gramians(X, P, Y, Q))
        return self._report(problem, bounds, at, solves), _State(at, bounds, tuple(rules))

    def _report(self, problem: Problem, bounds: Model, at: _Position, solves: Array) -> Iterate:
        blocks = [self.block(problem, bounds, at, name) for name in BLOCKS]
        stationarity = jnp.linalg.norm(jnp.stack([_unsettled(b, problem.norm) for b in blocks]))
        f = blocks[0].value
        record = History(problem.relative_error(f), f, stationarity, solves)
        return Iterate(blocks[0].model, record, running_until(stationarity < self.tolerance))


def _model(bounds: Model, points: Model) -> Model:
    return Model(*(b.matrix(point) for b, point in zip(bounds, points, strict=True)))


def _locate(problem: Problem, bounds: Model, points: Model) -> _Position:
    model = _model(bounds, points)
    form = schur(model.A)
    return _Position(points, form, problem.objective.gramians(model, form))


def _unsettled(block: Block, norm: Array) -> Array:
    """The projected gradient, with the block and f each scaled to size one."""
    size = jnp.linalg.norm(block.point)
    size = jnp.where(size > 0, size, 1.0)
    return jnp.linalg.norm(block.descend((size / norm) ** 2) - block.point) / size


def block_at(problem: Problem, method: Palm, model: Model, name: str) -> Block:
    """One block at a given model. Under "signs" the model must have negative row sums."""
    bounds = method.feasible_sets(problem, problem.start)[0]
    points = Model(*(b.coordinates(x) for b, x in zip(bounds, model, strict=True)))
    return method.block(problem, bounds, _locate(problem, bounds, points), name)


@partial(jax.jit, static_argnames="name")
def _update_block(problem: Problem, method: Palm, model: Model, size: Any, name: str) -> Model:
    if name == "A" and method.constraints == "signs":
        rescaled = sign_set(model, problem.pattern.A)[0]
        dominant = (model.A.sum(1) < 0).all()
        model = jax.tree.map(partial(jnp.where, dominant), model, rescaled)
    block = block_at(problem, method, model, name)
    size = 1 / (method.c * block.lipschitz) if size is None else size
    return model._replace(**{name: block.bounds.matrix(block.descend(size))})


def update_block(
    problem: Problem, model: Model, block: str, step_size: Any = None, method: Palm | None = None
) -> Model:
    """One jitted, projected gradient step on block "A", "B" or "C".

    `step_size` defaults to the paper's 1 / (c L). `method` supplies the set and the constants.
    """
    if block not in BLOCKS:
        raise InputError(f'block must be "A", "B" or "C", not {block!r}')
    model = problem.objective.checked(model)
    return _update_block(problem, method or Palm(), model, step_size, block)
