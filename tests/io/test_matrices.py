import gzip
import io
import pickle
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from jaxred import limits
from jaxred.io.matrices.matlab import read_mat
from tests.support import assert_close, dense, petsc_binary, read, shared

A = np.array([[-2.0, 1, 0], [0, -3, 1], [2, 0, -4]])
B, C = np.array([[1.0], [0], [0]]), np.array([[0.0, 1, 0], [0, 0, 1]])
BANNER = b"%%MatrixMarket matrix coordinate real general\n"


def saved(write, *arguments, **variables):
    buffer = io.BytesIO()
    write(buffer, *arguments, **variables)
    return buffer.getvalue()


def mat(**variables):
    return saved(scipy.io.savemat, variables)


def mat73(leftovers=False):
    buffer, compressed = io.BytesIO(), sp.csc_array(A)
    with h5py.File(buffer, "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = np.uint64(3)
        group["data"] = compressed.data
        group["ir"], group["jc"] = compressed.indices.astype("u8"), compressed.indptr.astype("u8")
        file["B"], file["C"] = B.T, C.T
        if leftovers:
            file.create_group("settings").attrs["MATLAB_class"] = b"struct"
            file["settings/step"] = [[1.0]]
            file["title"] = np.zeros(2, "u8")
            file["title"].attrs.update(MATLAB_class=b"char", MATLAB_empty=1)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def matlab_object():
    """As MATLAB stores a string or a table: an opaque class, with no dimensions."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    names = b"".join(element(1, x) for x in (b"label", b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + mat(x=[1])[128:])


CSR = sp.csr_array(A)
FILES = {
    "v5.mat": mat(A=sp.csc_array(A), B=B, C=C, e=2.718, note="text", other={"x": 1}),
    "lower.mat": mat(
        a=A.astype(np.int16), b=B.ravel() > 0, c=sp.csc_array(C.astype(np.uint8)), Ts=0
    ),
    "packed.mat": saved(scipy.io.savemat, {"A": A, "B": B, "C": C, "E": []}, do_compression=True),
    "v73.mat": mat73(),
    "v73 with leftovers.mat": mat73(leftovers=True),
    "with a string.mat": mat(A=A, B=B, C=C) + matlab_object(),
    "system.petsc": petsc_binary(A, B, C),
    "zipped.mat.gz": gzip.compress(mat(A=A, B=B, C=C)),
    "dense.npz": saved(np.savez, A=A.astype(np.float32), B=B, C=C, junk=np.array([{}])),
    "sparse.npz": saved(
        np.savez,
        A_data=CSR.data,
        A_indices=CSR.indices,
        A_indptr=CSR.indptr,
        A_shape=CSR.shape,
        B=B,
        C=C,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_one_system_in_every_container(name, tmp_path):
    assert_close(dense(read(tmp_path, name, FILES[name])), (A, B, C), 0)


@pytest.mark.parametrize(
    ("form", "named"),
    [("{}.mtx", ""), ("base.{}", "base"), ("base.{}", "base.A"), ("base_{}.mtx", "")],
)
def test_matrix_market_sets(form, named, tmp_path):
    parts = {"A": sp.coo_array(2 * A), "B": 2 * B, "C1": C[:1], "C2": C[1:], "E": 2 * np.eye(3)}
    for role, matrix in parts.items():
        (tmp_path / form.format(role)).write_bytes(saved(scipy.io.mmwrite, matrix))
    assert_close(dense(jaxred.read_system(tmp_path / named)), (A, B, C), 0)


def test_missing_ports_are_asked_for(tmp_path):
    with pytest.raises(jaxred.InputError, match=r"\(B\) are missing.*--inputs"):
        read(tmp_path, "a.mat", mat(A=-A))
    system = read(tmp_path, "a.mat", mat(A=-A), inputs="0", outputs="1,2", negate=True)
    assert_close(dense(system), (A, B, C), 0)


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    return saved(np.lib.format.write_array_header_1_0, header)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.mat", mat(A=A * 1j, B=B, C=C), "complex"),
        ("x.mat", mat(M=A), "no matrix A.*'M'"),
        ("x.mat", FILES["v5.mat"][:200], "truncated"),
        ("x.mat", b"just some text", "not a MAT file"),
        ("x.npz", FILES["dense.npz"][:200], "truncated"),
        ("x.npz", saved(np.savez, A=CSR), "pickled"),
        ("x.pkl", pickle.dumps(A), "pickle"),
        ("x.npy", huge_npy(), "limit"),
        ("x.mtx", BANNER + b"1000000000000 1000000000000 1\n1 1 1\n", "limit"),
        ("x.mtx", BANNER + b"9 9 1000000000000\n1 1 1\n", "claims"),
        ("x.mtx", BANNER + b"2 2 3\n1 1 1\n", "truncated"),
        ("x.mtx", BANNER + b"2 2 1\n1 2 1,5\n", "plain numbers"),
        ("x.csv.gz", gzip.compress(b"1 2\n" * 99)[:-9], "truncated"),
        ("x.graphml", b"<graphml><graph", "not GraphML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_their_cause(name, content, message, tmp_path):
    with pytest.raises(jaxred.InputError, match=message):
        read(tmp_path, name, content)


@pytest.mark.parametrize("name", ["x.csv.gz", "x.npz", "x.mat"])
def test_the_decompressed_size_is_limited(name, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DECOMPRESSED_BYTES", 5_000)
    content = {
        "x.csv.gz": gzip.compress(b"1 2\n" * 9_999),
        "x.npz": saved(np.savez_compressed, A=np.eye(99)),
        "x.mat": saved(scipy.io.savemat, {"A": np.eye(99)}, do_compression=True),
    }
    with pytest.raises(jaxred.InputError, match="decompressed size"):
        read(tmp_path, name, content[name])


DAMAGEABLE = {k: x for k, x in FILES.items() if "v73" not in k} | {
    "a.mtx": saved(scipy.io.mmwrite, CSR)
}


@settings(max_examples=600)
@given(st.sampled_from(sorted(DAMAGEABLE)), st.floats(0, 0.999), st.integers(0, 255), st.booleans())
def test_a_damaged_file_gives_a_system_or_our_error(tmp_path, name, where, byte, cut):
    content, at = DAMAGEABLE[name], int(where * len(DAMAGEABLE[name]))
    damaged = content[:at] if cut else content[:at] + bytes([byte]) + content[at + 1 :]
    try:
        system = read(tmp_path, name, damaged, inputs="0", outputs="0")
    except jaxred.InputError:
        return
    assert np.isfinite(system.A.data).all()


def test_sparse_matrices_that_matlab_wrote_as_v73():
    found = read_mat(shared("data/mat-v73/sparse.mat").read_bytes(), lambda name: True)
    assert_close(found["sparse_eye"], np.eye(20), 0)
    assert found["sparse_zeros"].nnz == 0
    assert found["sparse_complex"].dtype.kind == "c"


def test_the_rod_is_the_same_from_mat_and_from_matrix_market():
    folder = shared("data/heat-cont")
    assert_close(*(dense(jaxred.read_system(x)) for x in (folder, folder / "heat-cont.mat")), 1e-15)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("pde/pde.mat", "72 negative off-diagonal"),
        ("building/building.mat", "594 negative off-diagonal"),
    ],
)
def test_published_systems_that_are_not_positive(name, reason):
    path = shared(f"data/{name}")
    with pytest.raises(jaxred.InputError, match=reason):
        jaxred.reduce(jaxred.read_system(path), order=4)
