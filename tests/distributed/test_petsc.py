"""Real runs on two processes. PETSC_PYTHON may name a Python that has petsc4py and jaxred."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxred
from jaxred.cli.main import main
from tests.support import (
    ROOT,
    assert_close,
    dense,
    frequency_error,
    petsc_binary,
    random_system,
    step_states,
)

WORKER = Path(__file__).with_name("worker.py")


def on_two(folder, *words):
    python = os.environ.get("PETSC_PYTHON") or (
        importlib.util.find_spec("petsc4py") and sys.executable
    )
    path = f"{Path(python or '.').parent}{os.pathsep}{os.environ['PATH']}"
    if not (python and (mpiexec := shutil.which("mpiexec", path=path))):
        pytest.skip("needs mpiexec and petsc4py, here or in the Python that PETSC_PYTHON names")
    # Open MPI's settings, which others ignore: shared memory only, on however few cores.
    settings = {
        "OMPI_MCA_btl": "self,sm",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    if os.geteuid() == 0:
        settings |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    return subprocess.run(
        [mpiexec, "-n", "2", python, *map(str, words)],
        cwd=folder,
        env=os.environ | settings | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )


def reduced(folder, line):
    return on_two(
        folder, "-m", "jaxred", "reduce", *line.split(), "--backend", "petsc", "-o", "out.npz"
    )


@pytest.mark.parametrize(
    "line", ["heat:20", "advection:20 --match-gain", "stack:6 --order 7 --solver lu"]
)
@pytest.mark.slow
def test_two_ranks_find_what_one_process_does(line, tmp_path):
    done = reduced(tmp_path, f"{line} --iterations 60 --json")
    assert done.returncode == 0, done.stderr
    result, system = jaxred.load(tmp_path / "out.npz"), jaxred.example(line.split()[0])
    assert json.loads(done.stdout)["nodes"] == system.nodes
    assert result.relative_h2_error == pytest.approx(
        frequency_error(system, result.model, step=0.3), 0.02
    )
    local = jaxred.reduce(system, result.clusters, iterations=5)
    assert_close(result.initial, local.initial, 1e-12)
    assert result.paired == local.paired
    assert not result.match_gain or result.steady_state_error < 1e-8
    assert result.relative_h2_error < result.initial_relative_h2_error / 5
    # Both scale the states to settle at their clusters' averages.
    assert_close(*(np.linalg.solve(x.model.A, x.model.B.sum(1)) for x in (result, local)), 1e-6)


@pytest.mark.slow
def test_a_circuit_from_a_mat_file(tmp_path):
    stack = jaxred.example("stack:6")
    variables = {"A": stack.A * stack.capacities[:, None], "B": stack.loads, "C": stack.C}
    scipy.io.savemat(tmp_path / "x.mat", variables | {"E": stack.capacities})
    done = reduced(
        tmp_path, "x.mat --order 9 --structure reciprocal --window 1e-4,100 --iterations 80"
    )
    assert done.returncode == 0, done.stderr
    result, times = jaxred.load(tmp_path / "out.npz"), np.geomspace(1e-4, 100, 40)
    full, own = (x.C @ step_states(x, times) for x in (dense(stack), result.model))
    worst = (abs(own - full) / np.where(np.eye(2), full, full[-1])).max()
    assert result.step_error == pytest.approx(worst, rel=0.1)
    assert worst < 0.05
    jaxred.save(result, tmp_path / "net.cir", pins="nodes")


@pytest.mark.slow
def test_a_family_on_two_ranks(tmp_path):
    done = reduced(
        tmp_path, "cooled:4 --order 8 --structure reciprocal --loss step --iterations 30"
    )
    assert done.returncode == 0, done.stderr
    result, family = jaxred.load(tmp_path / "out.npz"), jaxred.example("cooled:4")
    times = np.geomspace(*result.window, 60)
    pair = dense(family.at(**result.point)), result.at(**result.point)
    full, own = (x.C @ step_states(x, times) for x in pair)
    worst = (abs(own - full) / np.where(result.own_ports, full, full[-1])).max()
    assert result.step_error == pytest.approx(worst, rel=0.05)
    assert jaxred.assess(family, result).step_error == pytest.approx(worst, rel=0.05)
    assert worst < 0.1


@pytest.mark.slow
def test_petsc_objects_and_the_files_that_petsc_writes(tmp_path):
    system = random_system(0, 41)
    np.savez(tmp_path / "system.npz", **dense(system)._asdict(), clusters=system.clusters)
    done = on_two(tmp_path, WORKER, "objects")
    assert done.returncode == 0, done.stderr
    assert_close(dense(jaxred.read_system(tmp_path / "system.petsc")), dense(system), 0)
    assert reduced(tmp_path, "system.petsc --iterations 30").returncode == 0
    for name in ("rank0.npz", "rank1.npz", "out.npz"):
        result = jaxred.load(tmp_path / name)
        assert result.clusters.tolist() == system.clusters.tolist()
        assert result.relative_h2_error == pytest.approx(
            frequency_error(system, result.model), 0.01
        )


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ((-1, 0, -1.0), "", "A[11, 0] is negative"),
        ((-1, -1, 9.0), "", "stable systems"),
        ((0, 0, -9.0), "--track-states", "cannot honour"),
    ],
)
def test_bad_input_on_one_rank_gives_one_message_and_no_file(change, flags, message, tmp_path):
    A, B, C = dense(random_system(0))
    A[change[:2]] = change[2]
    (tmp_path / "x.petsc").write_bytes(petsc_binary(A, B, C))
    done = reduced(tmp_path, f"x.petsc --order 3 {flags}")
    assert (done.returncode, done.stderr.count("jaxred: error"), message in done.stderr) == (
        2,
        1,
        True,
    )
    assert [x.name for x in tmp_path.iterdir()] == ["x.petsc"]


def test_a_crash_on_one_rank_ends_them_all(tmp_path):
    done = on_two(tmp_path, WORKER, "crash")
    assert (done.returncode, done.stderr.count("error on rank 1: out of memory")) == (2, 1)
    assert not list(tmp_path.iterdir())


def test_without_petsc_the_flag_says_how_to_get_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["reduce", "heat:8", "--backend", "petsc"]) == 2
    assert "conda install" in capsys.readouterr().err


@pytest.mark.slow
def test_the_scaling_experiment(tmp_path):
    done = on_two(tmp_path, ROOT / "experiments" / "distributed_scaling.py", "--quick")
    assert done.returncode == 0, done.stderr
    error, confirmed = done.stdout.splitlines()[2].split(" | ")[5:7]
    assert float(error) == pytest.approx(float(confirmed), rel=0.02)
