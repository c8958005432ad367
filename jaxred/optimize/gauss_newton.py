"""The default method: Levenberg-Marquardt on the logarithms of edges, leaks and ports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.h2.jaxtools import pytree, select
from jaxred.optimize.linearization import (
    Point, bend, damped_solver, evaluate, pull, push, restore, tangent_projection,
)
from jaxred.optimize.loop import History, Iterate, running_until
from jaxred.optimize.problem import Problem
from jaxred.systems.model import Model

K = dict(mu0=1.0, cap=2.0, acc=1.0, window=20, gain=0.02, noise=1.0, lift=6.0, fails=8, down=3.0, up=3.0, accmax=0.75,fresh=2, chase=0.1)


class _State(NamedTuple):
    point: Point
    damping: Array
    origin: Array
    best: Array
    age: Array
    checkpoint: Array
    restart: Array
    restarts: Array
    failures: Array
    cost_before: Array


@pytree
class GaussNewton:
    seed: Any = 0
    k: Any = None

    @property
    def default_iterations(self) -> int:
        return 1000

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        chart = problem.chart
        theta, held = restore(chart, chart.coordinates(start), 100)
        point = evaluate(chart, problem.grid, theta)
        zero = jnp.array(0)
        state = _State(point, self.k["mu0"], theta, theta, zero, point.cost, jnp.array(False), zero, zero, point.cost)
        return _report(problem, point, jnp.array(1.0), jnp.array(False)), state

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        K = self.k
        chart, point = problem.chart, state.point
        tangent = tangent_projection(chart, point.theta)
        solve = damped_solver(chart, point, state.damping * point.cost, tangent)
        velocity = solve(point.residual)
        acceleration = solve(bend(chart, point, velocity))
        ratio = jnp.linalg.norm(acceleration) / jnp.linalg.norm(velocity)
        move = velocity + K["acc"] * jnp.where(ratio < K["accmax"]*2, 0.5, 0) * acceleration
        move = jnp.clip(move, -K["cap"], K["cap"])
        key = jax.random.fold_in(jax.random.key(self.seed), state.restarts)
        noise = jax.random.normal(key, move.shape)
        fresh = state.restarts % K["fresh"] == K["fresh"] - 1
        r = len(chart.units)
        is_rate = (chart.row < r) & (chart.column < r)
        rates = -jnp.diag(chart.realize(state.best).A)
        lifted = jnp.where(is_rate, jnp.maximum(state.best, jnp.log(rates[chart.row]) - K["lift"]), jnp.maximum(state.best, state.origin - K["lift"]))
        jump = jnp.where(fresh, state.origin + 1.5 * noise, lifted + K["noise"] * noise)
        theta, held = restore(chart, chart.clip(jnp.where(state.restart, jump, point.theta + move)), jnp.where(state.restart, 100, 8))
        trial = evaluate(chart, problem.grid, theta)
        accept = held & jnp.isfinite(trial.cost) & (state.restart | (trial.cost < point.cost))
        point = select(accept, trial, point)
        damping = jnp.where(state.restart, K["mu0"], jnp.clip(state.damping * jnp.where(accept, 1 / K["down"], K["up"]), 1e-12, 1e12))
        best_cost = iterate.record.error**2
        improved = point.cost < best_cost
        best_cost = jnp.minimum(best_cost, point.cost)
        age = jnp.where(state.restart, 0, state.age + 1)
        check = (age % K["window"] == 0)
        progress = jnp.log(state.checkpoint / point.cost) / 2
        behind = jnp.log(point.cost / best_cost) / 2
        stalled = check & (age > 0) & (progress < K["gain"] + K["chase"] * behind)
        paid = best_cost < 0.96 * state.cost_before
        failures = jnp.where(stalled, jnp.where(paid, 0, state.failures + 1), state.failures)
        done = (failures >= K["fails"]) | (best_cost < chart.resolution**2)
        state = _State(point, damping, state.origin, jnp.where(improved, point.theta, state.best), age,
            jnp.where(check, point.cost, state.checkpoint), stalled, state.restarts + state.restart, failures,
            jnp.where(stalled, best_cost, state.cost_before))
        new = select(improved, _report(problem, point, point.cost, done), iterate)
        return new._replace(status=running_until(done), record=new.record._replace(stationarity=jnp.sqrt(point.cost))), state


def _report(problem: Problem, point: Point, stationarity: Array, done: Array) -> Iterate:
    f = (point.cost - 1) * problem.norm**2 / 2
    record = History(jnp.sqrt(point.cost), f, stationarity, jnp.array(0))
    return Iterate(problem.chart.model(point.theta), record, running_until(done))
