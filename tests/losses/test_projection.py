"""`prepare(..., differentiable=True)`, against dense solves on the full system."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxred
from jaxred.losses.retargeting import retargeted
from tests.support import assert_close, assert_lowers_for_cuda, random_system


def entries(system):
    return jaxred.Model(system.A.data, system.B, system.C)


@pytest.fixture(scope="module")
def large():
    system = jaxred.example("flow:17:0")
    return system, jaxred.prepare(system, order=3, differentiable=True)


@jax.jit
@jax.value_and_grad
def f_and_slopes(full, problem):
    return problem.with_system(full).objective(problem.start)


def test_f_has_the_derivatives_of_the_full_system_in_every_entry(large):
    system, problem = large
    assert problem._projection.order < system.nodes / 3
    A, (Ar, Br, Cr) = system.A.toarray(), map(np.asarray, problem.start)
    X = la.solve_sylvester(A, Ar.T, -system.B @ Br.T)
    Y = la.solve_sylvester(A.T, Ar, system.C.T @ Cr)
    slopes = f_and_slopes(entries(system), problem)[1]
    assert_close(slopes, ((Y @ X.T)[system.A.nonzero()], Y @ Br, -Cr @ X.T), 1e-6)


def test_a_near_system_has_its_own_f_and_a_far_one_none(large):
    system, problem = large
    noise = np.random.default_rng(0).standard_normal(system.nodes)

    def with_rates(spread):
        rates = sp.diags_array(np.exp(spread * noise))
        return jaxred.System(system.A @ rates, system.B, system.C)

    near = with_rates(0.003)
    Ar, Br, Cr = map(np.asarray, problem.start)
    X = la.solve_sylvester(near.A.toarray(), Ar.T, -near.B @ Br.T)
    expected = np.vdot(Cr, Cr @ la.solve_continuous_lyapunov(Ar, -Br @ Br.T) / 2 - near.C @ X)
    before, after = (float(f_and_slopes(entries(x), problem)[0]) for x in (system, near))
    assert after - before == pytest.approx(expected - before, rel=0.02)
    assert not np.isfinite(f_and_slopes(entries(with_rates(0.3)), problem)[0])


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (jaxred.example("discrete:4:0"), {"shift": 0.1}),
        (jaxred.example("layers:4:0"), {}),
        (random_system(0, leak=0), {}),
    ],
    ids=["discrete", "capacities", "semi-stable"],
)
def test_its_own_entries_give_its_own_response(system, options):
    problem = jaxred.prepare(system, differentiable=True, **options)
    moved = jax.jit(lambda problem: problem.with_system(entries(system)).objective.samples.target)
    assert_close(moved(problem), problem.objective.samples.target, 1e-8)


def test_nothing_dense_of_the_full_size_is_formed_and_it_lowers_for_cuda(large):
    system, problem = large
    text = f_and_slopes.lower(entries(system), problem).as_text()
    assert f"x{system.nodes}xf64" in text
    assert f"{system.nodes}x{system.nodes}x" not in text
    assert_lowers_for_cuda(f_and_slopes, entries(system), problem)


def test_what_cannot_work_says_why(large, system):
    with pytest.raises(jaxred.InputError, match=r"order of system\.A\.data"):
        large[1].with_system(entries(system))
    with pytest.raises(jaxred.InputError, match="differentiable=True"):
        retargeted(large[1].objective, entries(system))
    with pytest.raises(jaxred.InputError, match="exact route"):
        jaxred.prepare(system, exact=True, differentiable=True)


def test_single_precision_takes_a_faint_response():
    system = jaxred.example("plate:20:0")
    with jax.enable_x64(False):
        problem = jaxred.prepare(system, order=2, differentiable=True)
        trusted = jax.jit(lambda x: x.with_system(entries(system)).objective.samples.weights)(
            problem
        )
    assert_close(trusted, problem.objective.samples.weights, 1e-3)
