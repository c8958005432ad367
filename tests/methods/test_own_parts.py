"""A user's loss, method and structure, through public names alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxred
from jaxred import losses
from jaxred.structures.choice import MODEL_CLASSES
from jaxred.structures.model_class import ModelClass
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import as_structure
from tests.support import (
    assert_close,
    assert_feasible,
    dense,
    frequency_error,
    kronecker_f,
    response,
)


def distance(model, anchor):
    return sum(((x - y) ** 2).sum() for x, y in zip(model, anchor, strict=True))


@pytest.mark.parametrize(
    "method",
    [jaxred.Palm("backtracking", "signs"), jaxred.Palm("inertial"), jaxred.Lbfgs()],
    ids=["signs", "box", "lbfgs"],
)
def test_a_proximal_term_is_honoured_throughout(system, problem, method):
    @jax.jit
    def run(weight):
        def loss(model):
            return problem.objective(model) + weight * distance(model, problem.start)

        return jaxred.solve(problem.with_loss(loss), method, iterations=40)

    def f(model):
        return kronecker_f(dense(system), model)

    loose, tight = run(1e-3), run(1e3)
    assert loose.history.f[0] == pytest.approx(f(problem.start))
    assert (np.diff(loose.history.f) <= 1e-12).all()
    assert loose.history.f[-1] == pytest.approx(
        f(loose.model) + 1e-3 * distance(loose.model, problem.start)
    )
    assert loose.relative_h2_error == pytest.approx(frequency_error(system, loose.model), rel=1e-3)
    assert distance(tight.model, problem.start) < 1e-3 * distance(loose.model, problem.start)
    assert_feasible(loose.model, problem.pattern)


def test_the_best_iterate_is_the_best_by_the_loss(problem):
    worse = problem.start._replace(C=9 * problem.start.C)
    run = jaxred.solve(
        problem.with_loss(lambda x: distance(x, worse)), jaxred.Lbfgs(), iterations=99
    )
    assert_close(run.model, worse, 1e-5)
    assert run.relative_h2_error > 2 * run.history.error[0]


def test_least_squares_reach_gauss_newton(problem):
    def proximal(model):
        return jax.tree.map(jnp.subtract, model, problem.start)

    penalised = problem.with_loss(problem.objective + 0.1 * losses.LeastSquares(proximal))
    newton, lbfgs = (jaxred.solve(penalised, x, iterations=150) for x in ("gauss-newton", "lbfgs"))
    assert float(newton.history.f[-1]) == pytest.approx(float(lbfgs.history.f[-1]), rel=1e-4)
    assert newton.history.f[-1] < newton.history.f[0] - 0.01 * problem.norm**2


def test_a_frequency_weight_moves_the_accuracy(system):
    def misfit(model):
        w = np.geomspace(1e-3, 0.05, 9)
        return np.linalg.norm(response(model, 1j * w) - response(dense(system), 1j * w))

    low = losses.Weighted(lambda w: 1 / (1 + (w / 0.05) ** 2))
    plain, weighted = (jaxred.reduce(system, loss=x, iterations=200) for x in (None, low))
    assert misfit(weighted.model) < 0.3 * misfit(plain.model)
    assert weighted.relative_h2_error > plain.relative_h2_error
    assert weighted.relative_h2_error == pytest.approx(
        frequency_error(system, weighted.model), rel=0.01
    )


def test_sampled_data_are_fitted_and_not_the_system(system, problem):
    w = np.geomspace(0.01, 30, 40)
    data = response(
        jaxred.Model(*(k * np.array(x) for k, x in zip((2, 3, 1), problem.start, strict=True))),
        1j * w,
    )
    result = jaxred.reduce(system, loss=losses.Sampled(w, data), shift=0.1, iterations=300)
    assert_close(response(result.model, 1j * w), data, 1e-4)


class Shrink:
    """A plain class: no base, no name, no pytree."""

    def __init__(self, factor):
        self.factor = factor

    def init(self, problem, start):
        return jaxred.Iterate(start), None

    def advance(self, problem, iterate, state):
        return jaxred.Iterate(iterate.model._replace(C=self.factor * iterate.model.C)), state


def test_a_plain_class_is_a_method_and_its_iterates_are_checked(system, problem):
    run = jaxred.solve(problem, Shrink(0.9), iterations=30)
    last = problem.start._replace(C=0.9**30 * problem.start.C)
    assert run.history.f[-1] == pytest.approx(kronecker_f(dense(system), last))
    assert run.relative_h2_error == run.history.error.min()
    result = jaxred.reduce(system, method=Shrink(-1), iterations=1)
    assert (result.status, result.method) == (jaxred.Status.INFEASIBLE, "custom")


def test_a_subclass_is_a_pytree_with_traced_numbers_and_fixed_counts(problem):
    traces = []

    class Repeated(jaxred.Palm):
        times: int = 2
        label: str = "twice"

        def advance(self, problem, iterate, state):
            traces.append(self.label)
            for _ in range(self.times):
                iterate, state = super().advance(problem, iterate, state)
            return iterate, state

    twice = jaxred.solve(problem, Repeated(), iterations=1)
    assert_close(twice.last, jaxred.solve(problem, "palm", iterations=2).last, 1e-12)
    traces.clear()
    assert jaxred.solve(problem, Repeated(c=3), iterations=1).history.f[1] != twice.history.f[1]
    assert not traces


class OneRate:
    """Every edge and leak of the start, times one factor; and one factor on C."""

    def __init__(self, start):
        self.start = start

    def encode(self, model):
        return jnp.log(
            jnp.array([model.A[0, 0] / self.start.A[0, 0], model.C.sum() / self.start.C.sum()])
        )

    def decode(self, x):
        return self.start._replace(A=jnp.exp(x[0]) * self.start.A, C=jnp.exp(x[1]) * self.start.C)


def test_a_structure_of_ones_own(system, problem):
    structure = OneRate(problem.start)
    grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-2, 2, 41)] * 2), -1).reshape(-1, 2)
    least = problem.relative_error(
        jax.jit(jax.vmap(lambda x: problem.objective(structure.decode(x))))(grid).min()
    )
    run = jaxred.solve(problem.with_structure(structure), jaxred.Lbfgs(), iterations=30)
    result = jaxred.reduce(system, structure=structure, loss="h2", iterations=30)
    assert run.relative_h2_error == pytest.approx(result.relative_h2_error, rel=1e-4)
    assert 0.99 * least < result.relative_h2_error <= least
    assert_close(result.model, structure.decode(structure.encode(result.model)), 1e-12)
    with pytest.raises(jaxred.InputError, match="keeps signs, zeros and stability"):
        jaxred.solve(problem.with_structure(structure), "palm")


def test_a_structure_in_jax_can_have_a_name(system, monkeypatch):
    class Scaled(ModelClass):
        name = "scaled"

        def settle(self, start):
            return Positive(self.full).settle(start)

        def structure(self, start, initial, scales):
            return as_structure(OneRate(self.full.to_problem(start.model)))

    monkeypatch.setitem(MODEL_CLASSES, "scaled", Scaled)
    result = jaxred.reduce(system, structure="scaled", loss="h2", iterations=30)
    factor = result.model.A[0, 0] / result.initial.A[0, 0]
    assert_close(result.model.A, factor * result.initial.A, 1e-12)
    assert result.structure == "scaled"
    assert result.relative_h2_error < result.initial_relative_h2_error


def test_a_replaced_pattern_or_objective_is_honoured(system, problem):
    mask = problem.pattern._replace(A=np.tril(problem.pattern.A), C=np.ones((2, 4), bool))
    model = jaxred.solve(dataclasses.replace(problem, pattern=mask), iterations=60).model
    assert_feasible(model, mask)
    assert model.C[~np.asarray(problem.pattern.C)].max() > 0
    other = jaxred.System(3 * system.A, system.B, system.C)
    run = jaxred.solve(
        dataclasses.replace(problem, objective=jaxred.objective(other)), iterations=60
    )
    assert run.relative_h2_error == pytest.approx(frequency_error(other, run.model), rel=0.01)
    with pytest.raises(jaxred.InputError, match="with_loss"):
        dataclasses.replace(problem, objective=lambda model: 0.0)


@pytest.mark.parametrize(
    ("loss", "method", "message"),
    [
        (lambda x: x.A.sum(), "gauss-newton", "gives no residuals"),
        (lambda x: x.A.sum(), jaxred.Restarts(jaxred.LevenbergMarquardt()), "gives no residuals"),
        (lambda x: x.A.sum(), "palm", "say nothing about another loss"),
        (lambda x: x.A, "lbfgs", "one real number"),
        (lambda x: x.A.sum(), object(), "init and advance"),
        ("h3", "lbfgs", "a loss is a function"),
    ],
)
def test_what_cannot_be_honoured_is_refused(problem, loss, method, message):
    with pytest.raises(jaxred.InputError, match=message):
        jaxred.solve(problem.with_loss(loss), method)


@pytest.mark.parametrize("options", [{}, {"match_gain": True}])
def test_lbfgs_finds_the_minimum_that_gauss_newton_does(system, options):
    found, expected = (
        jaxred.reduce(system, method=x, loss="h2", iterations=300, **options)
        for x in ("lbfgs", jaxred.LevenbergMarquardt())
    )
    assert found.status.success
    assert found.relative_h2_error == pytest.approx(expected.relative_h2_error, rel=0.05)
