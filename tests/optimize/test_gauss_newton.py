import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from jaxred.optimize import linearization as linear
from tests.support import (
    assert_close,
    assert_feasible,
    assert_lowers_for_cuda,
    dense,
    frequency_error,
    random_system,
)


@settings(max_examples=20)
@given(st.integers(0, 9999), st.sampled_from(["directed", "reducible", "stiff"]))
def test_always_feasible_never_worse_and_honestly_scored(seed, kind):
    system = random_system(seed, kind=kind)
    result = jaxred.reduce(system, iterations=80)
    assert result.status.success
    assert_feasible(result.model, result.pattern)
    assert (np.diff(result.history.error) <= 0).all()
    assert result.relative_h2_error <= result.initial_relative_h2_error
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
    assert 200 <= brief.iterations <= thorough.iterations - 190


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


@pytest.mark.parametrize(
    "limits", [{}, {"JACOBIAN_ENTRIES": 0}, {"FACTORED_SIZE": 0}], ids=["dense", "gram", "cg"]
)
def test_each_linear_solver_gives_the_damped_step(problem, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(linear, name, value)
    chart, grid = problem.chart, problem.grid

    def residual(theta):
        z = linear.evaluate(chart, grid, theta).residual.ravel()
        return jnp.concatenate([z.real, z.imag])

    @jax.jit
    def steps(start):
        theta = chart.coordinates(start)
        point, J = linear.evaluate(chart, grid, theta), jax.jacfwd(residual)(theta)
        expected = -jnp.linalg.solve(J.T @ J + 0.1 * jnp.eye(len(theta)), J.T @ residual(theta))
        return linear.damped_solver(chart, point, 0.1, lambda x: x)(point.residual), expected

    assert_close(*steps(problem.start), 1e-2 if "FACTORED_SIZE" in limits else 1e-10)


def test_the_acceleration_is_the_second_derivative(problem):
    chart, grid = problem.chart, problem.grid

    @jax.jit
    def both(start):
        theta = chart.coordinates(start)
        v = jnp.sin(jnp.arange(len(theta)))
        bent = jax.jacfwd(
            jax.jacfwd(lambda t: linear.evaluate(chart, grid, theta + t * v).residual)
        )
        return linear.bend(chart, linear.evaluate(chart, grid, theta), v), bent(0.0)

    assert_close(*both(problem.start), 1e-11)


@pytest.mark.parametrize("options", [{}, {"match_gain": True}])
def test_it_lowers_for_cuda(system, options):
    assert_lowers_for_cuda(jaxred.solve, jaxred.prepare(system, **options))
