import numpy as np
import pytest
import scipy.sparse as sp

import jaxred
from tests.support import assert_close, dense

A, B, C = np.array([[-2.0, 1], [1, -3]]), np.array([[1.0], [0]]), np.array([[0.0, 1]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": [[1, 2], [3]]}, "not a matrix"),
        ({"A": A * 1j}, "complex"),
        ({"A": A * np.nan}, "NaN"),
        ({"A": [["a", "b"], ["c", "d"]]}, "numbers"),
        ({"A": sp.coo_array((10**12, 10**12))}, "limit"),
        ({"B": np.ones((3, 2))}, "transposed"),
        ({"B": np.ones((2, 300))}, "limit"),
        ({"B": None}, "--inputs"),
        ({"C": np.ones((0, 2))}, "empty"),
        ({"D": np.ones((2, 2))}, "D must have shape"),
        ({"E": np.diag([1, -1])}, "positive diagonal"),
    ],
)
def test_bad_matrices_are_refused(changes, message):
    with pytest.raises(jaxred.InputError, match=message):
        jaxred.System(**{"A": A, "B": B, "C": C} | changes)


def test_any_real_type_and_layout_is_accepted():
    repeated = sp.coo_array((np.array([200, 200], np.uint8), ([0, 0], [0, 0])), shape=(2, 1))
    system = jaxred.System(A.astype(np.float32), repeated, np.array([False, True]), D=0)
    assert sp.issparse(system.A)
    assert_close(dense(system), (A, 400 * B, C), 0)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (([[-2, -1], [-4, -3]], B, C), r"2 negative off-diagonal.*A\[1, 0\] = -4.*-A would be"),
        ((A, -B, C), "B must be nonnegative"),
        ((A + 2 * np.eye(2), B, C), "unstable.*--shift"),
        ((np.diag([-1, -1]), B, C), "transfer function is zero"),
    ],
)
def test_prepare_checks_what_system_does_not(matrices, message):
    system = jaxred.System(*matrices)
    with pytest.raises(jaxred.InputError, match=message):
        jaxred.prepare(system, [0, 1])


def test_rounding_is_cleaned_with_a_notice():
    system = jaxred.System([[-2, -1e-17], [1, -3]], B, C)
    result = jaxred.reduce(system, [0, 1], method="palm", iterations=0)
    assert result.model.A[0, 1] == 0
    assert "rounding level" in result.notes[0]
    assert system.A[0, 1] == -1e-17


def test_capacities_are_folded_in_and_weight_the_averages():
    start = jaxred.prepare(jaxred.System(A, B, C, E=np.diag([1, 3])), [0, 0]).start
    assert_close(start, ([[A.sum() / 4]], [[1 / 4]], [[1]]), 1e-15)


@pytest.mark.parametrize("name", ["heat:3", "heat:x", "heat:-5", "heat:100000", "pond:4"])
def test_bad_examples_are_refused(name):
    with pytest.raises(jaxred.InputError):
        jaxred.example(name)


def test_the_plate_has_its_closed_form_spectrum_at_any_size():
    system = jaxred.example("heat:5")
    rates = 4 * 0.0241 * 0.6**2 * np.sin(np.arange(1, 6) * np.pi / 12) ** 2
    expected = np.sort(-np.add.outer(rates, rates), axis=None)
    assert_close(np.linalg.eigvalsh(system.A.toarray()), expected, 1e-13)
    assert len(set(system.clusters)) == 16
