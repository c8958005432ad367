import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import jaxred
from jaxred.linalg import direct
from jaxred.linalg.coupled import CoupledSolver
from jaxred.linalg.iterative import IterativeSolve
from jaxred.linalg.shifted import Resolvent
from tests.support import assert_close, python, random_system


@pytest.mark.parametrize("solver", ["lu", "multigrid"])
@pytest.mark.parametrize("name", ["advection:40", "cube:8"])
@pytest.mark.parametrize("shift", [0.0, 0.3 + 2j])
def test_solves_leave_no_residual(solver, name, shift):
    A = jaxred.example(name).A
    M = shift * sp.eye_array(A.shape[0]) - A
    rhs = 1e-30 * np.eye(A.shape[0], 2) + 0 * shift
    solve = Resolvent(A, solver).at(shift)
    assert_close(M @ solve(rhs, False), rhs, 1e-8)
    assert_close(M.T @ solve(rhs, True), rhs, 1e-8)


def test_lu_is_chosen_only_where_it_does_not_fill_in(monkeypatch):
    monkeypatch.setattr(direct, "find_spec", lambda _: None)
    n, rng = 20_000, np.random.default_rng(0)
    expander = sp.random_array((n, n), density=10 / n, rng=rng, format="csr")
    children = np.arange(1, n)
    tree = sp.csr_array((np.ones(n - 1), (children, (children - 1) // 2)), shape=(n, n))
    kinds = [jaxred.example("heat:300").A, tree, jaxred.example("cube:50").A, expander]
    assert [Resolvent(A).kind(24) for A in kinds] == ["lu", "lu", "multigrid", "multigrid"]


def test_factorisations_are_shared_by_both_equations_and_by_conjugates():
    A, shifts = random_system(1).A, []

    def counting(A, shift):
        shifts.append(shift)
        return Resolvent(A, "lu").at(shift)

    cycle = np.roll(np.eye(3), 1, 0) - 2 * np.eye(3)  # one real eigenvalue and one pair
    solver, Q = CoupledSolver(A, counting), np.random.default_rng(0).random((12, 3))
    assert_close(solver.solve(cycle, Q, False), la.solve_sylvester(A.toarray(), cycle.T, Q), 1e-12)
    assert_close(solver.solve(cycle, Q, True), la.solve_sylvester(A.toarray().T, cycle, Q), 1e-12)
    assert len(shifts) == 2


def test_lu_takes_over_when_an_iteration_fails(monkeypatch):
    A = jaxred.example("heat:8").A
    monkeypatch.setattr(Resolvent, "kind", lambda *_: "multigrid")
    monkeypatch.setattr(IterativeSolve, "_is_accurate", lambda *_: False)
    assert_close(-A @ Resolvent(A).at(0.0)(np.eye(64, 1)), np.eye(64, 1), 1e-12)
    with pytest.raises(jaxred.InputError, match="did not converge"):
        Resolvent(A, "multigrid").at(0.0)(np.eye(64, 1))


def test_pardiso_solves_both_ways():
    pytest.importorskip("pypardiso")
    M, rhs = -jaxred.example("advection:20").A, np.eye(400, 3)
    solve = direct.pardiso(M)
    for transpose in (False, True, False):
        assert_close((M.T if transpose else M) @ solve(rhs, transpose), rhs, 1e-12)


def test_a_hub_is_ordered_last_and_causes_no_fill():
    n = 2000
    star = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    factors = direct.factorize(sp.csr_array(n * sp.eye_array(n) - star - star.T))
    assert factors.L.nnz + factors.U.nnz <= 4 * n


def test_weights_over_many_decades_are_solved_on_their_heaviest_tree():
    rng, n = np.random.default_rng(0), 3000
    W = sp.csr_array((10 ** rng.uniform(-3, 3, 3 * n), rng.integers(n, size=(2, 3 * n))), (n, n))
    M = sp.csr_array(sp.diags_array((W + W.T).sum(1) + 1e-3) - W - W.T)
    solve, rhs = IterativeSolve(M, 10, 1e-11), rng.random((n, 1))
    assert_close(M @ solve(rhs), rhs, 1e-7)
    assert solve.stages[0].build.__name__ == "_spanning_tree"


def test_factors_are_dropped_on_the_thread_that_made_them(monkeypatch):
    threads = []

    class Factors:
        def __init__(self, M):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())

    monkeypatch.setattr(direct, "factorize", Factors)
    with ThreadPoolExecutor(1) as pool:
        solves = [pool.submit(direct.superlu, None).result()]
    solves.clear()
    solves.append(direct.superlu(None))
    assert threads == [threads[0]] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_live_factors_survive_a_fork_and_an_exit():
    code = """if True:
        import multiprocessing, jaxred
        from jaxred.linalg.direct import superlu
        A, B = (system := jaxred.example("heat:9")).A, system.B
        solve = superlu(A)
        def check():
            assert abs(A @ solve(B) - B).max() + abs(A @ superlu(A)(B) - B).max() < 1e-12
        (child := multiprocessing.get_context("fork").Process(target=check)).start()
        child.join()
        check()
        kept = superlu(A)
    """
    done = python("-W", "ignore", "-c", code)
    assert (done.returncode, done.stderr) == (0, "")
