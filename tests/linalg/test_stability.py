import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from jaxred.linalg.scaling import dissipative_scaling
from jaxred.linalg.shifted import Resolvent
from jaxred.linalg.stability import classify
from tests.support import random_system

KINDS = st.sampled_from(["directed", "reducible", "stiff"])


def disguised(seed, kind, leak):
    """In other units for each node, so that dominance settles nothing."""
    A = random_system(seed, kind=kind, leak=leak).A.toarray()
    units = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(A))
    return A * units[:, None] / units


@given(
    st.integers(0, 999), KINDS, st.sampled_from([-0.01, 0.0, 0.01]), st.sampled_from([1e-8, 1e8])
)
def test_the_kind_follows_the_sign_of_the_leak(seed, kind, leak, time_unit):
    expected = {-0.01: "growing", 0.0: "semi-stable", 0.01: "stable"}[leak]
    plain = random_system(seed, kind=kind, leak=leak).A
    for A in (plain, sp.csr_array(disguised(seed, kind, leak))):
        assert classify(A * time_unit).kind == expected


def test_one_integrator_feeding_another_grows():
    assert classify(sp.csr_array([[0.0, 0], [1, 0]])).kind == "growing"
    assert classify(sp.csr_array([[0.0, 0, 0], [1, -1, 0], [0, 0, 0]])).kind == "semi-stable"


@given(st.integers(0, 999), KINDS)
def test_the_scaling_makes_the_matrix_dissipative(seed, kind):
    A = disguised(seed, kind, 0.1)
    d = dissipative_scaling(Resolvent(sp.csr_array(A)))
    scaled = A * d[:, None] / d
    assert np.linalg.eigvalsh(scaled + scaled.T).max() < 0


def test_a_bad_solver_name_is_refused():
    with pytest.raises(ValueError, match="solver must be"):
        Resolvent(sp.csr_array([[-1.0]]), "qr")
