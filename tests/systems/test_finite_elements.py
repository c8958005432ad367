import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxred
from tests.support import chain, frequency_error, reference, shared

MESHES = {
    "P1": ("MeshTri", "ElementTriP1", 2, 19),
    "P2": ("MeshTri", "ElementTriP2", 2, 6),
    "3-D P1": ("MeshTet", "ElementTetP1", 3, 7),
    "3-D P2": ("MeshTet", "ElementTetP2", 3, 4),
}


def assembled(name):
    """Heat into two balls, measured at points. The mesh is skewed, so that signs go wrong."""
    skfem = pytest.importorskip("skfem")
    from skfem.models import laplace, mass

    kind, element, dimension, size = MESHES[name]
    mesh = getattr(skfem, kind).init_tensor(*[np.linspace(0, 1, size)] * dimension)
    mesh = mesh.morphed(lambda x: x[0] + 0.6 * x[1])
    basis = skfem.Basis(mesh, getattr(skfem, element)())
    E, places = mass.assemble(basis), basis.doflocs
    balls = np.stack([np.linalg.norm(places - x, axis=0) < 0.4 for x in (0.3, 0.9)], axis=1)
    return -laplace.assemble(basis) - E, E @ balls, np.eye(basis.N)[[0, -1]], E


def folded(A, B, C, E):
    rates, V = la.eigh(*(sp.csr_array(x).toarray() for x in (A, E)))
    return jaxred.System(np.diag(rates), V.T @ B, C @ V)


@pytest.mark.parametrize("name", MESHES)
def test_a_mesh_gives_a_metzler_model_with_its_true_error(name):
    A, B, C, E = assembled(name)
    result = jaxred.reduce(jaxred.System(A, B, C, E=E), order=8, iterations=150)
    small = result.model.A
    assert (small - np.diag(small.diagonal())).min() >= 0 > np.linalg.eigvals(small).real.max()
    assert result.relative_h2_error < 0.06
    expected = frequency_error(folded(A, B, C, E), result.model, step=0.3)
    assert result.relative_h2_error == pytest.approx(expected, rel=0.02)
    assert "finite element" in " ".join(result.notes)


def test_custom_solvers_work_whether_they_know_of_e_or_not():
    A, B, C, E = assembled("P2")
    seen = []

    def knowing(A, s, E):
        seen.append(E.nnz)
        factors = splu(sp.csc_array(s * E - A))
        return lambda rhs, transpose: factors.solve(rhs, "T" if transpose else "N")

    def released(A, s):
        return knowing(A, s, sp.eye_array(A.shape[0]).tocsr())

    expected = float(jaxred.h2_norm(folded(A, B, C, E)))
    for solver in (knowing, released):
        result = jaxred.reduce(jaxred.System(A, B, C, E=E), order=2, solver=solver, iterations=1)
        assert result.h2_norm == pytest.approx(expected, rel=1e-6)
    assert {*seen} == {E.nnz, A.shape[0]}


def test_nodes_with_no_capacity_unless_they_make_a_feedthrough():
    A, B, C = chain(5)
    result = jaxred.reduce(jaxred.System(A, B, C, E=[1, 0, 2, 0, 1]), order=3)
    kron = jaxred.System(
        [[-1.5, 0.5, 0], [0.5, -1, 0.5], [0, 0.5, -1.5]], [1, 0, 0], [0, 0, 1], E=[1, 2, 1]
    )
    assert result.relative_h2_error == pytest.approx(frequency_error(kron, result.model), abs=1e-6)
    assert result.relative_h2_error < 1e-4
    with pytest.raises(jaxred.InputError, match="feedthrough"):
        jaxred.reduce(jaxred.System(A, B, B.T, E=[0, 1, 1, 1, 1]), order=2)


def test_a_port_with_negative_entries_keeps_its_sign():
    A, B, C, E = assembled("P1")
    result = jaxred.reduce(jaxred.System(A, B, C[0] - C[1], E=E), order=8, iterations=100)
    assert result.model.C.min() < 0 < result.model.C.max()
    assert result.relative_h2_error < 0.1


@pytest.mark.parametrize(
    ("name", "order", "ceiling"), [("filter2d", 12, 2.5e-3), ("rail/rail_1357.mat", 40, 6.5e-2)]
)
def test_the_published_thermal_benchmarks(name, order, ceiling):
    system = jaxred.read_system(shared(f"data/{name}"))
    result = jaxred.reduce(system, order=order, loss="h2", iterations=100)
    E = sp.diags_array(system.masses) if system.E is None else system.E
    A, B = (x if system.E is not None else E @ x for x in (system.A, system.B))
    error = reference("measures").pencil_error((A, B, system.C, E), result.model)
    assert error < ceiling
    assert result.relative_h2_error == pytest.approx(error, rel=0.02)
