"""Matrices and fields as MATLAB saves them, and formats that are only named."""

import bz2
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from parnepv import InputError
from parnepv.io.fields import open_field
from parnepv.io.matrices import open_matrix
from parnepv.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[4.0, 0, -1.5, 0], [0, 2, 0, 0], [2, 0, 5, 1e-3], [0, 7, 0, -6]])


def read(path):
    file = open_matrix(path)
    return file.rows(0, file.shape[0]).toarray()


def dense(separator):
    return "".join(separator.join(map(repr, row)) + "\n" for row in A.tolist())


def named_rows(name, separator):
    return "".join(
        name.format(i) + line for i, line in enumerate(dense(separator).splitlines(True))
    )


def triplets(first):
    return "".join(f"{i + first} {j + first} {A[i, j]}\n" for i, j in np.argwhere(A))


TEXTS = {
    "spaces": dense("  "),
    "commas": dense(","),
    "tabs, CRLF and a mark": "\ufeff" + dense("\t").replace("\n", "\r\n"),
    "typeset minus signs": dense(",").replace("-", "\u2212"),
    "decimal commas": dense(";").replace(".", ","),
    "comments and names": "# made by hand\na,b,c,d\n" + dense(",") + "\n% the end\n",
    "pandas": ",0,1,2,3\n" + named_rows("{},", ","),
    "pandas with tabs": "\t0\t1\t2\t3\n" + named_rows("{}\t", "\t"),
    "indented": "\ta\tb\tc\td\n" + named_rows("\t", "\t"),
    "pandas without its index": "0,1,2,3\n" + dense(","),
    "R's write.csv": '"","V1","V2","V3","V4"\n' + named_rows('"{}",', ","),
    "R's write.table": '"V1" "V2" "V3" "V4"\n' + named_rows('"row {}" ', " "),
    "quoted names alone": '"a","b","c","d"\n' + dense(","),
    "triplets below their sizes": f"4 4 {np.count_nonzero(A)}\n" + triplets(1),
    "triplets": triplets(1),
    "triplets from zero": triplets(0),
    "triplets as save -ascii has them": "".join(
        f"   {i + 1:.7e}   {j + 1:.7e}   {A[i, j]:.7e}\n" for i, j in np.argwhere(A)
    ),
}


@pytest.mark.parametrize("style", TEXTS)
def test_plain_text(tmp_path, style):
    (tmp_path / "A").write_bytes(TEXTS[style].encode())
    assert np.array_equal(read(tmp_path / "A"), A)


def test_a_block_of_zeros_and_ones_is_no_list_of_entries(tmp_path):
    block = np.eye(3)[np.arange(7) % 3]
    np.savetxt(tmp_path / "D", block, "%d")
    np.savetxt(tmp_path / "named", block, "%d", ",", header="0,1,2", comments="")
    for name, wanted in ("D", (7, 3)), ("D", (12, 3)), ("D", (7, 2)), ("named", (7, 3)):
        assert np.array_equal(open_matrix(tmp_path / name, wanted).rows(0, 7).toarray(), block)


def test_a_banner_below_a_comment_is_not_passed_over(tmp_path):
    (tmp_path / "A").write_text(
        "% mine\n%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 5\n"
    )
    with pytest.raises(InputError, match="banner must be the first line"):
        read(tmp_path / "A")


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "A").write_text("1,2\n#DIV/0!,4\n5,6\n")
    with pytest.raises(InputError, match="line 2 should hold 2 real numbers"):
        read(tmp_path / "A")


@pytest.mark.parametrize("kind", [np.array, sp.csc_matrix])
@pytest.mark.parametrize("how", [{}, {"do_compression": True}, {"format": "4"}])
def test_the_only_matrix_of_a_mat_file_needs_no_name(tmp_path, kind, how):
    scipy.io.savemat(tmp_path / "A.mat", {"A": kind(A), "n": 4.0, "title": "words"}, **how)
    assert np.array_equal(read(tmp_path / "A.mat"), A)


def test_a_variable_is_picked_by_its_name(tmp_path):
    path = tmp_path / "all.mat"
    scipy.io.savemat(path, {"A": A, "Z": 1j * A, "Problem": {"A": sp.csc_matrix(2 * A)}})
    assert np.array_equal(read(f"{path}:A"), A)
    assert np.array_equal(read(f"{path}:Problem.A"), 2 * A)
    for name, cause in ("", "holds A, Z, Problem.A: pick one"), (":B", "no num"), (":Z", "complex"):
        with pytest.raises(InputError, match=cause):
            read(f"{path}{name}")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_a_field_keeps_its_axes(tmp_path):
    field = np.arange(24.0).reshape(2, 3, 4)
    scipy.io.savemat(tmp_path / "v.mat", {"v": field})
    np.savetxt(tmp_path / "v.txt", field.ravel())
    for name in ("v.mat", "v.txt"):
        assert open_field(tmp_path / name).read(5, 20).tolist() == list(range(5, 20))


@pytest.mark.parametrize("reader", [read, read_table, open_field])
@pytest.mark.parametrize(
    "content, advice",
    [
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n", "MATLAB 7.3.*-v7"),
        (b"\x89HDF\r\n\x1a\n" + bytes(100), "HDF5.*h5py"),
        (b"# Created by Octave 8\n# name: A\n 1 2\n 3 4\n", "Octave.*-v7"),
        (b"PAR1" + bytes(100), "Parquet.*to_csv"),
        (pickle.dumps(A, 4), "pickle"),
        (bz2.compress(dense(",").encode()), "bunzip2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_a_way_to_convert_it(tmp_path, reader, content, advice):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=advice) as raised:
        reader(tmp_path / "data")
    assert "truncated" not in str(raised.value)


def test_harwell_boeing_is_named(tmp_path):
    scipy.io.hb_write(str(tmp_path / "A.rb"), sp.csc_matrix(A))
    with pytest.raises(InputError, match=r"Harwell-Boeing.*hb_read"):
        read(tmp_path / "A.rb")
