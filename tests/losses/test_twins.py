"""f with no derivative rule, or with another solver; and the digits of a stiff gradient."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxred
from experiments.independent import exact_sylvester
from tests.support import assert_close, discretised, kronecker_sylvester

value_and_gradient = jax.jit(lambda f, model: jax.value_and_grad(f)(model))


def by_kronecker(A, B, Q):
    """Only the leading block, since the surrogate's padding would make this slow."""
    n = min(len(A), 12)
    return jnp.zeros_like(Q).at[:n].set(kronecker_sylvester(A[:n, :n], B, Q[:n], jnp))


@pytest.mark.parametrize(
    ("discrete", "options"),
    [(False, {"derivative": "autodiff"}), (True, {"sylvester": by_kronecker})],
    ids=["autodiff", "own solver"],
)
def test_a_twin_has_the_same_value_and_gradient(system, discrete, options):
    system = discretised(system) if discrete else system
    problem = jaxred.prepare(system)
    value, gradient = value_and_gradient(jaxred.objective(system, **options), problem.start)
    expected = value_and_gradient(problem.objective, problem.start)
    assert_close((value, *gradient), (expected[0], *expected[1]), 1e-10)


def test_the_autodiff_twin_has_no_rule_anywhere(system, problem):
    def has_rule(f):
        return "custom_" in str(jax.make_jaxpr(f)(problem.start))

    assert has_rule(jaxred.objective(system))
    assert not has_rule(jaxred.objective(system, derivative="autodiff"))
    with pytest.raises(jaxred.InputError, match="no derivative of a Schur form"):
        jaxred.objective(system, derivative="autodiff", sylvester="schur")


def test_the_gradient_keeps_its_digits_when_the_rates_span_ten_decades():
    rng, rates = np.random.default_rng(0), np.logspace(0, 10, 4)[:, None]

    def network():
        W = rng.uniform(0.2, 1, (4, 4)) * (1 - np.eye(4))
        A = rates * (W - np.diag(W.sum(1) + 0.5))
        return jaxred.Model(A, rates**0.5 * rng.random((4, 2)), rng.random((2, 4)))

    full, model = network(), network()
    A, B, C, Ar, Br, Cr = map(np.vectorize(Fraction), (*full, *model))
    X, P = exact_sylvester(A, Ar.T, -B @ Br.T), exact_sylvester(Ar, Ar.T, -Br @ Br.T)
    Y, Q = exact_sylvester(A.T, Ar, C.T @ Cr), exact_sylvester(Ar.T, Ar, -Cr.T @ Cr)
    exact = (x.astype(float) for x in (Q @ P + Y.T @ X, Q @ Br + Y.T @ B, Cr @ P - C @ X))
    found = value_and_gradient(jaxred.objective(jaxred.System(*full)), model)[1]
    assert_close(found, tuple(exact), 3e-11)
