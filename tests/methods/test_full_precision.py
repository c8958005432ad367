"""As lowered for CUDA, every product asks for full precision, and JAX's setting is untouched."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxred
from jaxred.losses import H2, LeastSquares, Step
from tests.support import assert_lowers_for_cuda, dense

TIMES = np.linspace(0, 1, 5)
FUNCTIONS = {
    "objective": lambda problem, model: problem.objective(model),
    "residuals": lambda problem, model: problem.objective.residuals(model).sum(),
    "h2_norm": lambda problem, model: jaxred.h2_norm(model),
    "simulate": lambda problem, model: jaxred.simulate(model, TIMES, 1.0).sum(),
    "schur": lambda problem, model: jaxred.solve_lyapunov(model.A, model.A, method="schur").sum(),
    "encode": lambda problem, model: problem.structure.encode(model).sum(),
    "update_block": lambda problem, model: jaxred.update_block(problem, model, "A").A.sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_two_of_its_derivatives(problem, name):
    def with_derivatives(model):
        gradient = jax.value_and_grad(lambda model: FUNCTIONS[name](problem, model))
        return jax.jvp(gradient, (model,), (model,))

    assert_lowers_for_cuda(with_derivatives, problem.start)
    assert jax.config.jax_default_matmul_precision is None


def test_a_sum_of_losses(problem):
    loss = problem.with_loss(H2() + Step() + LeastSquares(lambda model: model.B)).loss
    assert_lowers_for_cuda(jax.value_and_grad(loss), problem.start)


def test_the_methods_of_a_problem(system):
    problem = jaxred.prepare(system, match_gain=True)
    assert_lowers_for_cuda(problem.random_start, jax.random.key(0))
    assert_lowers_for_cuda(problem.is_feasible, problem.start)


def test_another_system_and_the_proven_bound(system, problem):
    def f(full):
        return problem.with_system(full).objective(problem.start)

    assert_lowers_for_cuda(jax.grad(f), jax.tree.map(jnp.asarray, dense(system)))
    assert_lowers_for_cuda(jaxred.lipschitz_bound, problem)


def test_a_parametric_model():
    result = jaxred.reduce(jaxred.example("cooled:4"), order=3, iterations=0)
    assert_lowers_for_cuda(jax.grad(lambda h: result.at(h=h).A.sum()), 500.0)
