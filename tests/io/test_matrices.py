import contextlib
import gzip
import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from parnepv.io import npy, npz, text
from parnepv.io.matrices import open_matrix
from parnepv.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)

A = np.array([[4.0, 0, -1.5, 0], [0, 0, 0, 0], [2, 0, 5, 1e-3], [0, 7, 0, -6]])
TALL = np.vstack([A, A[2:]])


def saved(save, *args, **kwargs):
    stream = io.BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


def market(body, kind="coordinate real general"):
    return f"%%MatrixMarket matrix {kind}\n{body}".encode()


def petsc(matrix, index=">i4", scalar=">f8"):
    m = sp.csr_matrix(matrix)
    integers = np.r_[1211216, m.shape, m.nnz, np.diff(m.indptr), m.indices]
    return integers.astype(index).tobytes() + m.data.astype(scalar).tobytes()


def csr_npz(**changes):
    arrays = {"format": "csr", "shape": [2, 2], "data": [1, 2], "indices": [0, 1]}
    return saved(np.savez, **{**arrays, "indptr": [0, 1, 2], **changes})


def npy_header(shape):
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, fields)


FILES = {
    "petsc 32": (petsc(TALL), TALL),
    "petsc 64": (petsc(TALL, ">i8"), TALL),
    "petsc, then a vector": (petsc(A) + np.array([1211214, 0], ">i4").tobytes(), A),
    "petsc dense": (
        np.array([1211216, 6, 4, -1], ">i4").tobytes() + TALL.astype(">f8").tobytes(),
        TALL,
    ),
    "npy": (saved(np.save, TALL), TALL),
    "npy fortran": (saved(np.save, np.asfortranarray(TALL, ">f8")), TALL),
    "npy vector": (saved(np.save, np.arange(3, dtype="u1")), np.arange(3)[:, None]),
    "npz dense": (saved(np.savez_compressed, np.asfortranarray(TALL)), TALL),
    "npz blocks": (saved(sp.save_npz, sp.bsr_matrix(TALL, blocksize=(3, 2))), TALL),
    "npz zero": (saved(sp.save_npz, sp.csr_matrix((2, 3))), np.zeros((2, 3))),
    "gzip": (gzip.compress(saved(scipy.io.mmwrite, sp.coo_matrix(TALL)), mtime=0), TALL),
    "no entries": (market("2 2 0\n", "coordinate real symmetric"), np.zeros((2, 2))),
    "duplicates": (market("1 2 3\n1 2 1\n1 1 5\n1 2 2"), [[5, 3]]),
    "pattern": (market("2 2 1\n2 1\n", "coordinate pattern symmetric"), [[0, 1], [1, 0]]),
    "upper": (market("2 2 2\n1 2 3\n2 2 1\n", "coordinate integer symmetric"), [[0, 3], [3, 1]]),
    "both copies": (
        market("3 3 4\n1 2 3\n2 1 3\n3 1 4\n2 2 1\n", "coordinate real symmetric"),
        [[0, 3, 4], [3, 1, 0], [4, 0, 0]],
    ),
}
for layout in ("csr", "csc", "coo", "dia"):
    FILES[f"npz {layout}"] = saved(sp.save_npz, sp.coo_matrix(TALL).asformat(layout)), TALL
for symmetry, matrix in {"general": TALL, "symmetric": A + A.T, "skew-symmetric": A - A.T}.items():
    for form in (np.array, sp.coo_matrix):
        content = saved(scipy.io.mmwrite, form(matrix), symmetry=symmetry)
        FILES[f"market {form.__name__} {symmetry}"] = content, matrix
UNTIDY = (
    "%%matrixmarket MATRIX Coordinate Double GENERAL\r\n% é\r\n\r\n 1 2 2\r\n1\t1 1.5D+1\r\n%\r\n"
)
for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
    FILES[encoding] = (UNTIDY + "\r\n1 2 -2d-1\r\n\r\n").encode(encoding), [[15, -0.2]]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("matrices") / "input"

    def write(content):
        path.write_bytes(content)
        return path

    return write


def read_all(path):
    file = open_matrix(path)
    return file.rows(0, file.shape[0])


@pytest.mark.parametrize("chunk", [3, 1000])
@pytest.mark.parametrize("name", FILES)
def test_every_range_of_rows(name, chunk, write, monkeypatch):
    for module in (npy, npz, text):
        monkeypatch.setattr(module, "CHUNK", chunk)
    content, expected = FILES[name]
    file = open_matrix(write(content))
    assert file.shape == np.shape(expected)
    for start in range(len(expected) + 1):
        for stop in range(start, len(expected) + 1):
            rows = file.rows(start, stop)
            assert isinstance(rows, sp.csr_matrix) and rows.dtype == np.float64
            assert rows.has_canonical_format
            np.testing.assert_array_equal(rows.toarray(), np.array(expected)[start:stop])


BAD = [
    (b"", "empty"),
    (b"1,2\n\x1b3,4\n", "line 2 should hold 2 real numbers"),
    (market("% no sizes\n"), "truncated"),
    (market("2 2\n"), "line 2 should give the sizes"),
    (market("1 1 1\n1 1 1 0\n", "coordinate complex general"), "complex"),
    (market("1 1 1\n1 1 1\n", "coordinate real upper"), "banner"),
    (market("2 3 0\n", "coordinate real symmetric"), "square"),
    (market("2 2 2\n1 1 1\n"), "truncated: holds 1 of the 2"),
    (market("2 2 2\n1 1 1\n2 2"), "line 4 is truncated"),
    (market("2 2 1\n1 1 1\n2 2 1\n"), "more than the 1 entries"),
    (market("2 2 1\n1 1 1,5\n"), "line 3 .* '1 1 1,5'"),
    (market("2 2 1\n0 1 1\n"), "row 0, column 1 .* out of range"),
    (market("2 2 1\n1.5 1 1\n"), "integer"),
    (market("2 2 1\n2 1 nan\n"), "row 2, column 1 .* not finite"),
    (market("1 1 2\n1 1 1e308\n1 1 1e308\n"), "infinity"),
    (market("2 2 2\n2 1 1\n1 2 2\n", "coordinate real symmetric"), "disagrees"),
    (market("2 2 1\n1 1 1\n", "coordinate real skew-symmetric"), "must be 0"),
    (market("2000000000 2000000000 1\n1 1 1\n"), "limit"),
    (market("9 9 99999999999\n1 1 1\n"), "claims 99999999999 entries"),
    (FILES["gzip"][0][:-9], "truncated"),
    (FILES["gzip"][0][:-8] + bytes(8), "damaged"),
    (petsc(A)[:-1], "truncated"),
    (petsc(A, scalar=">c16"), "complex"),
    (np.array([1211214, 1, 0, 0], ">i4").tobytes(), "not a matrix"),
    (np.array([1211216, 1, 1, 1, 2, 0, 0, 0], ">i4").tobytes(), "row lengths"),
    (np.array([1211216, 1, 1, 1, 1, 5, 0, 0], ">i4").tobytes(), "out of range"),
    (saved(np.save, A * 1j), "complex"),
    (saved(np.save, np.array([{}])), "pickled"),
    (saved(np.save, np.array(["1"])), "not real numbers"),
    (saved(np.save, np.ones((2, 2, 2))), "not a matrix"),
    (saved(np.save, np.ones((0, 2))), "empty"),
    (npy_header((10**6, 10**6)), "truncated"),
    (npy_header((-1, 2)), "impossible shape"),
    (saved(np.savez, A, A), "2 arrays"),
    (saved(np.savez, np.array([{}])), "pickled"),
    (csr_npz()[:-30], "zip"),
    (csr_npz(indices=[0, 2]), "out of range"),
    (csr_npz(indices=[0.0, 1.0]), "integers"),
    (csr_npz(indptr=[0, 3, 2]), "indptr"),
    (csr_npz(indptr=[0, 2]), "indptr"),
    (csr_npz(shape=[2**40, 2]), "limit"),
    (csr_npz(format="lil"), "unknown sparse format"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_files_get_one_line(content, cause, write):
    path = write(content)
    with pytest.raises(InputError, match=cause) as caught:
        read_all(path)
    assert str(caught.value).startswith(f"{path}: ") and str(caught.value).isprintable()


def test_paths_that_are_not_files(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name, cause in {"absent": "no such file", ".": "directory", "fifo": "a pipe"}.items():
        with pytest.raises(InputError, match=cause):
            open_matrix(tmp_path / name)


def test_zip_bomb_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", npy_header((2**15, 2**15)))
        archive.infolist()[0].file_size = 2**33 + 128
    with pytest.raises(InputError, match="would unpack"):
        open_matrix(tmp_path / "a.npz")


@quick
@given(st.sampled_from(sorted(FILES)), st.integers(0, 2000), st.binary(max_size=3), st.booleans())
def test_damage_raises_nothing_but_input_errors(write, name, where, patch, cut):
    content = FILES[name][0]
    where %= len(content)
    with contextlib.suppress(InputError):
        damaged = content[:where] + (b"" if cut else patch + content[where + len(patch) :])
        open_matrix(write(damaged)).rows(0, 1)


def test_memory_follows_the_rows_asked_for(write, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 2**12)
    file = open_matrix(write(saved(scipy.io.mmwrite, sp.identity(50_000), symmetry="general")))
    tracemalloc.start()
    rows = file.rows(10, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.indices.tolist() == list(range(10, 20)) and peak < 400_000


@quick
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.sampled_from(["<f8", ">f4", "f2", "g", "i2", ">u8"]),
    st.sampled_from("CF"),
    st.data(),
)
def test_array_ranges_are_in_c_order(write, shape, dtype, order, data):
    size = int(np.prod(shape))
    array = np.arange(size).reshape(shape).astype(dtype, order=order)
    start = data.draw(st.integers(0, size))
    stop = data.draw(st.integers(start, size))
    file = npy.open_array(write(saved(np.save, array)))
    values = file.read(start, stop)
    assert file.shape == tuple(shape) and values.dtype == np.float64
    assert values.tolist() == list(range(start, stop))


def test_array_names_the_index_of_nan(write):
    array = np.zeros((2, 3, 4), order="F")
    array[1, 0, 2] = np.nan
    file = npy.open_array(write(saved(np.save, array)))
    assert not file.read(0, 12).any()
    with pytest.raises(InputError, match=r"index \[1, 0, 2\] is not finite"):
        file.read(12, 24)


@pytest.mark.skipif("PARNEPV_DATA" not in os.environ, reason="PARNEPV_DATA is not set")
@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("karate.mtx", (-4.487229194, 6.725697728)),
        ("full_symmetric.mtx", (-19.61393971, 71.09700554)),
        ("rdb200.petsc", (-35.00751878, 5.687475512)),
    ],
)
def test_public_matrices(name, ends):
    matrix = read_all(Path(os.environ["PARNEPV_DATA"], "matrices", name)).toarray()
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(matrix).real)[[0, -1]], ends, rtol=1e-9)
