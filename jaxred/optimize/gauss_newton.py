"""The default method: Levenberg-Marquardt on the logarithms of edges, leaks and ports.

Fitting sums of exponentials means following long curved valleys, so each step is bent by its
geodesic acceleration (Transtrum and Sethna). When a descent stalls, another starts from a
disturbed point. The iterate is the best model so far, so its error never rises.
"""

from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxred import limits
from jaxred.errors import check_count, check_number
from jaxred.h2.jaxtools import pytree, select
from jaxred.optimize import linearization as linear
from jaxred.optimize.chart import Chart
from jaxred.optimize.constraint import restore, tangent_projection
from jaxred.optimize.loop import Iterate, running_until
from jaxred.optimize.problem import Problem
from jaxred.optimize.status import History
from jaxred.systems.model import Model

# Damping is relative to the squared error, and steps are in logarithms, so neither has units.
_FIRST_DAMPING = 0.01
_LONGEST_STEP = 2.0
_WINDOW = 20
# Where there is a cascade, two short trials come before descent 0: the start's, then its own.
_FIRST_TRIAL = -2
_TRIAL_LENGTH = 2 * _WINDOW


class _Kick(NamedTuple):
    """One way to leave a local minimum. Sizes are in logarithms.

    Most poor minima waste states: one is cut off, or so fast that it only passes its input on.
    Neither recovers by descent, so a kick reopens edges and pulls rates back to the median.
    """

    fresh: float  # 1 leaves from the start, and 0 from the best point
    share: float  # of the states that are touched
    states: float  # how many more are touched, on average
    depth: float  # how far below its row's rate an edge may stay
    levelling: float  # how far each rate moves towards the median
    noise: float  # on each weight
    rate_noise: float  # on each row as a whole


_KICKS = np.array(
    [
        _Kick(fresh=0, share=0.5, states=0, depth=3, levelling=0.5, noise=1.5, rate_noise=1.5),
        _Kick(fresh=1, share=1.0, states=0, depth=0, levelling=0.0, noise=1.5, rate_noise=0),
        _Kick(fresh=0, share=0.0, states=3, depth=3, levelling=0.5, noise=1.5, rate_noise=1.5),
        _Kick(fresh=0, share=1.0, states=0, depth=1, levelling=1.0, noise=1.5, rate_noise=1),
    ]
)


class _Search(NamedTuple):
    """The bookkeeping that decides when to restart and when to stop."""

    age: Array  # of this descent
    checkpoint: Array  # its cost at the last multiple of the window
    stalled: Array
    restarts: Array  # negative during the trials
    charges: Array  # for each kick; the one charged least is used next
    idle: Array  # iterations since the error last fell by 5%
    record: Array  # the best cost at that time


class _State(NamedTuple):
    point: linear.Point
    damping: Array
    origin: Array
    best: Array
    search: _Search


@pytree
class GaussNewton:
    """The default. Every iterate is feasible, and nothing needs tuning.

    Args:
        seed: of the restarts.
        patience: stop after this many iterations that gain less than 5% in all. Within two
            digits of `tolerance`, fewer are enough.
        tolerance: stop at this relative error, once progress is no longer rapid.
    """

    seed: Any = 0
    patience: Any = 1000
    tolerance: Any = 1e-6

    name = "gauss-newton"
    default_iterations = 2000

    def __post_init__(self) -> None:
        for name, most in (("seed", 2**32 - 1), ("patience", limits.ITERATIONS)):
            if isinstance(getattr(self, name), Real | str):
                check_count(name, getattr(self, name), 0, most)
        if isinstance(self.tolerance, Real | str):
            check_number("tolerance", self.tolerance, 0, 1, closed=True)

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        chart = problem.chart
        theta, held = restore(chart, chart.coordinates(start), 100)
        point = linear.evaluate(chart, problem.grid, theta)
        iterate = _report(problem, point)._replace(feasible=held)
        point = linear.with_best_gain(chart, problem.grid, point)
        zero, no = jnp.array(0), jnp.array(False)
        restarts = jnp.where(chart.has_cascade, _FIRST_TRIAL, zero)
        search = _Search(zero, point.cost, no, restarts, jnp.zeros(len(_KICKS)), zero, point.cost)
        return iterate, _State(point, jnp.array(_FIRST_DAMPING), point.theta, point.theta, search)

    def advance(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        chart, restart = problem.chart, state.search.stalled
        proposal = jnp.where(restart, self._disturb(chart, state), _step(chart, state))
        theta, held = restore(chart, chart.clip(proposal), jnp.where(restart, 100, 8))
        trial = linear.evaluate(chart, problem.grid, theta)
        trial = linear.with_best_gain(chart, problem.grid, trial)
        accepted = held & jnp.isfinite(trial.cost) & (restart | (trial.cost < state.point.cost))
        point = select(accepted, trial, state.point)
        damping = jnp.clip(state.damping * jnp.where(accepted, 1 / 3, 3), 1e-12, 1e12)

        improved = jnp.where(
            iterate.feasible, jnp.sqrt(point.cost) < iterate.record.error, accepted
        )
        iterate = select(improved, _report(problem, point), iterate)
        search, done = self._review(state.search, point.cost, iterate.record.error**2)
        done |= iterate.feasible & (iterate.record.error <= chart.resolution)
        state = _State(
            point,
            jnp.where(restart, _FIRST_DAMPING, damping),
            state.origin,
            jnp.where(improved, point.theta, state.best),
            search,
        )
        return iterate._replace(status=running_until(done)), state

    def _disturb(self, chart: Chart, state: _State) -> Array:
        restarts, r = state.search.restarts, len(chart.units)
        kick = _Kick(*jnp.asarray(_KICKS)[state.search.charges.argmin()])
        key = jax.random.key(self.seed * 65_537 + restarts)
        uniform = jax.random.uniform(key, (len(state.best) + 2 * r,), jnp.float32)
        touched = uniform[:r] < kick.share + kick.states / r
        noise = 12**0.5 * (uniform[r:] - 0.5)
        rates = jnp.log(-jnp.diag(chart.realize(state.best).A))
        in_row = chart.row < r
        owner = jnp.where(in_row, chart.row, chart.column)
        reference = jnp.where(chart.is_rate, rates[owner], state.origin)
        base = jnp.where(kick.fresh, state.origin, jnp.maximum(state.best, reference - kick.depth))
        by_row = kick.levelling * (jnp.median(rates) - rates) + kick.rate_noise * noise[:r]
        moved = base + in_row * by_row[owner] + kick.noise * noise[r:]
        touched = touched[owner] | (chart.is_rate & touched[chart.column])
        # After the trials, the better of the two carries on undisturbed.
        kicked = jnp.where(touched & (restarts >= 0), moved, state.best)
        return jnp.where(restarts == _FIRST_TRIAL, chart.cascade, kicked)

    def _review(self, search: _Search, cost: Array, best: Array) -> tuple[_Search, Array]:
        age = jnp.where(search.stalled, 0, search.age + 1)
        due = age % _WINDOW == 0
        progress = jnp.log(search.checkpoint / cost) / 2
        # A descent that trails the best must be catching up; the leader may crawl.
        behind = jnp.log(cost / best) / 2
        stalled = due & (age > 0) & ~(progress >= 0.005 + 0.1 * behind)
        stalled = jnp.where(search.restarts < 0, age == _TRIAL_LENGTH, stalled)
        # Levelling suits a chain and ruins a model with many time scales, so a kick is used
        # less the further behind its descents end.
        charge = jnp.where(stalled & (search.restarts > 0), (1 + behind) ** 2, 0)
        paid = best < 0.95**2 * search.record
        idle = jnp.where(paid, 0, search.idle + 1)
        enough = due & (best <= self.tolerance**2) & (progress < 2)
        # With few digits left to win, a long search would cost more than it could bring.
        digits_left = jnp.log10(best / self.tolerance**2) / 2
        patience = self.patience * jnp.clip(digits_left / 2, 0.1, 1)
        following = _Search(
            age=age,
            checkpoint=jnp.where(due, cost, search.checkpoint),
            stalled=stalled,
            restarts=search.restarts + search.stalled,
            charges=search.charges.at[search.charges.argmin()].add(charge),
            idle=idle,
            record=jnp.where(paid, best, search.record),
        )
        return following, enough | (idle >= patience)


def _step(chart: Chart, state: _State) -> Array:
    point = state.point
    tangent = tangent_projection(chart, point.theta)
    solve = linear.damped_solver(chart, point, state.damping * point.cost, tangent)
    velocity = solve(point.residual)
    acceleration = solve(linear.bend(chart, point, velocity))
    trusted = jnp.linalg.norm(acceleration) < 1.5 * jnp.linalg.norm(velocity)
    move = velocity + jnp.where(trusted, acceleration / 2, 0)
    return point.theta + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP)


def _report(problem: Problem, point: linear.Point) -> Iterate:
    chart = problem.chart
    gradient = tangent_projection(chart, point.theta)(linear.pull(chart, point, point.residual))
    f = (point.cost - 1) * problem.norm**2 / 2
    record = History(jnp.sqrt(point.cost), f, jnp.linalg.norm(gradient), jnp.array(0))
    return Iterate(chart.model(point.theta), record, running_until(jnp.array(False)))
