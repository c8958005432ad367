"""Runs that are legal but unusual."""

import dataclasses
import os
import re

import control
import numpy as np
import pytest

import jaxred
from tests.support import ROOT, chain, python, random_system

TWO_BATCHES = """
import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, jaxred
jax.config.update("jax_enable_x64", True)
A = np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)
def run(k):
    return jaxred.simulate(jaxred.Model(k * A, np.eye(30, 1), np.eye(1, 30)), [0, 1.0, 2], 1.0)
both = jax.jit(jax.vmap(lambda k: run(k) - run(2 * k)))
for _ in range(5):
    assert np.isfinite(both(np.linspace(1, 2, 256))).all()
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pins itself to two cores")
def test_two_batches_side_by_side_return():
    assert python("-c", TWO_BATCHES).returncode == 0


def test_lapack_is_called_from_one_file():
    call = re.compile(r"\b(jnp|xp|lax)\.linalg\.(?!norm|matrix_power)(\w+)|jax\.scipy")
    found = {x.name: call.findall(x.read_text("utf-8")) for x in (ROOT / "jaxred").rglob("*.py")}
    del found["lapack.py"]
    # This QR runs only where there is no LAPACK.
    assert {name: x for name, x in found.items() if x} == {"schur.py": [("jnp", "qr")]}


def test_a_walk_round_a_cycle():
    system = jaxred.System(np.roll(np.eye(12), 1, 0), np.eye(12)[0], np.eye(12)[6], dt=1)
    result = jaxred.reduce(system, order=4, loss="step", iterations=3)
    assert result.window[0] < 12


def test_a_reciprocal_fit_with_a_mass_matrix_resumes():
    ports, E = np.eye(6)[[0, 3]], 2 * np.eye(6) - (np.eye(6, k=3) + np.eye(6, k=-3)) / 2
    system = jaxred.System(np.kron(np.diag([1, 3]), chain(3).A), ports.T, ports, E=E)
    first = jaxred.reduce(system, [0, 1, 1, 2, 3, 3], structure="reciprocal")
    again = jaxred.reduce(system, start=first, iterations=5)
    assert again.relative_h2_error <= first.relative_h2_error * (1 + 1e-9)


def test_a_resumed_run_says_that_its_method_is_another(system, result):
    earlier = dataclasses.replace(result, method="palm")
    assert "used palm, and this one gauss-newton" in " ".join(
        jaxred.reduce(system, start=earlier, iterations=1).notes
    )


def test_the_exact_objective_keeps_its_own_copy(problem):
    system = random_system(0)
    f = jaxred.objective(system, exact=True)
    before = float(f(problem.start))
    system.A.data *= 2
    assert f(problem.start) == before


def test_an_unknown_sampling_time_stays_unknown(tmp_path):
    system = jaxred.from_control(control.ss(np.eye(2) / 2, [[1], [1]], [[1, 1]], 0, dt=True))
    jaxred.save(jaxred.reduce(system, order=1, iterations=1), tmp_path / "x.mat")
    assert (
        jaxred.to_control(system).dt
        is jaxred.to_control(jaxred.load(tmp_path / "x.mat")).dt
        is True
    )


def test_a_report_needs_a_result(system, tmp_path):
    with pytest.raises(jaxred.InputError, match="takes a Result"):
        jaxred.write_report(system, tmp_path / "x.html")
