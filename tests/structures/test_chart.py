"""The derivatives that are written out by hand, against autodiff, for every kind of chart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxred
from tests.support import assert_close, assert_feasible, discretised, random_system

PROBLEMS = {
    "plain": lambda: jaxred.prepare(random_system(0)),
    "semi-stable": lambda: jaxred.prepare(random_system(0, kind="reducible", leak=0)),
    "floors and gain": lambda: jaxred.prepare(random_system(0), keep_edges=0.2, match_gain=True),
    "flow": lambda: jaxred.prepare(random_system(7, leak=0), structure="laplacian"),
    "consensus": lambda: jaxred.prepare(
        random_system(7, kind="reducible", leak=0, dynamics="consensus"), structure="laplacian"
    ),
    "discrete": lambda: jaxred.prepare(discretised(random_system(0))),
    "chain": lambda: jaxred.prepare(discretised(random_system(7, leak=0)), track_states=True),
    "totals": lambda: jaxred.prepare(random_system(0), track_states=True),
    "step": lambda: jaxred.prepare(
        jaxred.example("stack:4"), order=4, structure="reciprocal", loss="step"
    ),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param]()


def test_the_written_derivatives_match_autodiff(problem):
    chart, loss = problem.structure, problem.loss
    rng = np.random.default_rng(0)
    theta = np.asarray(chart.encode(problem.start))
    v = rng.standard_normal(len(theta))
    theta = np.asarray(chart.project(theta + 0.3 * rng.standard_normal(len(theta))))

    def residual(theta):
        return loss.linearize(chart.decode(theta)).residual

    @jax.jit
    def by_autodiff(theta):
        bent = jax.jacfwd(jax.jacfwd(lambda t: residual(theta + t * v)))(0.0)
        return jax.jacfwd(residual)(theta), bent, jax.jacfwd(chart.equalities)(theta)

    J, bent, normals = by_autodiff(theta)
    chart, loss = jax.device_get((chart, loss))
    fit, frame = loss.linearize(chart.decode(theta)), chart.frame(theta)
    assert_close(fit.jacobian(frame), J, 1e-9)
    assert_close(fit.push(frame.push(v)), J @ v, 1e-9)
    assert_close(frame.pull(fit.pull(fit.residual)), fit.residual @ J, 1e-9)
    assert_close(fit.curvature(frame.push(v), frame.curvature(v)), bent, 1e-7)
    if normals is not None:
        assert_close(chart.normals(theta), normals, 1e-8)


def test_random_starts_are_feasible_and_differ(problem):
    @jax.jit
    @jax.vmap
    def draw(key):
        start = problem.random_start(key, 0.5)
        return start, problem.is_feasible(start)

    starts, feasible = draw(jax.random.split(jax.random.key(0), 3))
    assert feasible.all()
    assert not jnp.allclose(starts.A[0], starts.A[1])
    first = jax.tree.map(lambda x: x[0], starts)
    assert_feasible(problem.objective.time.generator(first), problem.pattern)
