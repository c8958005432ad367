import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from jaxred.methods import normal_equations
from tests.support import (
    assert_close,
    assert_feasible,
    assert_lowers_for_cuda,
    dense,
    frequency_error,
    python,
    random_system,
)


def error_at_the_best_gain(system, model):
    """The squared error is a parabola in a factor on C, which is 1 at the factor 0."""
    once, twice = (frequency_error(system, model._replace(C=k * model.C)) ** 2 for k in (1, 2))
    a, b = (twice - 2 * once + 1) / 2, (4 * once - twice - 3) / 2
    return (1 - b**2 / (4 * a)) ** 0.5


@settings(max_examples=20)
@given(st.integers(0, 9999), st.sampled_from(["directed", "reducible", "stiff"]))
def test_always_feasible_never_worse_and_honestly_scored(seed, kind):
    system = random_system(seed, kind=kind)
    result = jaxred.reduce(system, iterations=80)
    assert result.status.success
    assert_feasible(result.model, result.pattern)
    assert (np.diff(result.history.error) <= 0).all()
    # No better gain alone explains this: a method that stood still would fail here.
    assert result.relative_h2_error < 0.98 * error_at_the_best_gain(system, result.initial)
    assert result.relative_h2_error == pytest.approx(
        frequency_error(system, result.model), rel=0.01
    )


def test_it_recovers_a_model_that_exists():
    rng, small = np.random.default_rng(0), dense(random_system(1, n=4))
    spoiled = jaxred.Model(*(x * rng.uniform(0.7, 1, x.shape) for x in small))
    spoiled = spoiled._replace(A=spoiled.A - np.eye(4))
    result = jaxred.reduce(jaxred.System(*small), start=spoiled)
    assert result.initial_relative_h2_error > 0.3
    assert result.relative_h2_error < 1e-6


@pytest.mark.parametrize("factor", [1e-20, 3.0, 1e20])
def test_a_start_that_is_wrong_only_in_size_is_mended_at_once(factor):
    small = dense(random_system(1, n=4))
    start = small._replace(B=factor * small.B)
    result = jaxred.reduce(jaxred.System(*small), start=start, iterations=1)
    assert result.history.error[0] == pytest.approx(abs(factor - 1), rel=1e-6)
    assert result.relative_h2_error < 1e-10


def test_the_search_is_shorter_when_the_tolerance_is_near(problem):
    def run(tolerance):
        return jaxred.solve(problem, jaxred.GaussNewton(patience=400, tolerance=tolerance))

    thorough = run(0.0)
    brief = run(float(thorough.relative_h2_error) / 10)
    assert brief.status == thorough.status == jaxred.Status.CONVERGED
    assert brief.iterations < 0.8 * thorough.iterations


def test_units_and_node_order_do_not_matter(system):
    (A, B, C), order = dense(system), np.random.default_rng(0).permutation(12)
    variants = [
        jaxred.System(1e-6 * A, B, C, clusters=system.clusters),
        jaxred.System(1e6 * A, 1e5 * B, 1e-9 * C, clusters=system.clusters),
        jaxred.System(
            A[np.ix_(order, order)], B[order], C[:, order], clusters=system.clusters[order]
        ),
    ]
    errors = [jaxred.reduce(x).relative_h2_error for x in (system, *variants)]
    assert max(errors) < 1.1 * min(errors)


@pytest.mark.parametrize("form", ["_Dense", "_Gram", "_MatrixFree"])
def test_each_linear_solver_gives_the_damped_step(problem, form, monkeypatch):
    if form != "_Dense":
        monkeypatch.setattr(
            normal_equations, *{"_Gram": ("JACOBIAN_ENTRIES", 0)}.get(form, ("MOST_WORK", 0))
        )
    chart, loss = problem.structure, problem.loss

    def residual(theta):
        return loss.linearize(chart.decode(theta)).residual

    @jax.jit
    def steps(start):
        theta = chart.encode(start)
        fit, frame, J = (
            loss.linearize(chart.decode(theta)),
            chart.frame(theta),
            jax.jacfwd(residual)(theta),
        )
        expected = -jnp.linalg.solve(J.T @ J + 0.1 * jnp.eye(len(theta)), J.T @ residual(theta))
        equations = normal_equations.normal_equations(fit, frame, None)
        assert type(equations).__name__ == form
        return equations.solver(fit, frame, 0.1)(fit.residual), expected

    assert_close(*steps(problem.start), 1e-2 if form == "_MatrixFree" else 1e-10)


def test_numpy_and_jax_take_the_same_steps(system, problem):
    eager = jaxred.reduce(system, method=jaxred.LevenbergMarquardt(), iterations=12)
    traced = jaxred.solve(problem, jaxred.LevenbergMarquardt(), iterations=12)
    assert_close(eager.history.error, traced.history.error, 1e-7)


def test_restarts_lift_any_method_out_of_a_minimum():
    problem = jaxred.prepare(random_system(3))
    for inner in (jaxred.LevenbergMarquardt(), jaxred.Lbfgs()):
        stuck = problem.start._replace(
            A=jnp.diag(jnp.diag(problem.start.A)) + 1e-25 * problem.start.A
        )
        alone, lifted = (
            jaxred.solve(problem, method, start=stuck, iterations=400)
            for method in (inner, jaxred.Restarts(inner))
        )
        assert lifted.relative_h2_error < 0.8 * alone.relative_h2_error
        assert (np.diff(lifted.history.f) <= 0).all()
        assert (np.diff(lifted.history.solves[: lifted.iterations + 1]) > 0).all()


def test_the_default_fit_never_loads_jax():
    code = "import sys, jaxred; jaxred.reduce(jaxred.example('heat:8'), order=3, iterations=9)"
    done = python("-c", code + "; print('jax' in sys.modules)")
    assert done.stdout.strip() == "False", done.stderr


@pytest.mark.parametrize("options", [{}, {"match_gain": True}])
def test_it_lowers_for_cuda(system, options):
    assert_lowers_for_cuda(jaxred.solve, jaxred.prepare(system, **options))
