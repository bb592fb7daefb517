import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parnepv.io import cube, text
from parnepv.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FIELD = np.random.default_rng(0).normal(size=(2, 3, 7))
SMALL = """title

 1 -1.0 -2.0 -3.0
 1 0.5 0 0
 2 0 0.25 0
 2 0 0 2.0
 8 8.0 0 0 0
 1.0 2.0
 3.0 4.0
"""


def opened(tmp_path, content):
    path = tmp_path / "field.cube"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cube.open_cube(path)


@pytest.mark.parametrize(
    "content",
    [
        SMALL,
        SMALL.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(SMALL.encode(), mtime=0),
        SMALL.replace(" 1 -1.0", "-1 -1.0").replace(" 1.0 2.0", " 1 5\n 1.0 2.0"),
        SMALL.replace("-3.0", "-3.0 1").replace("4.0", "0.4D+01"),
    ],
    ids=["plain", "utf-16", "gzip", "orbital", "fortran"],
)
def test_hand_made_files(tmp_path, content):
    file = opened(tmp_path, content)
    assert file.shape == (1, 2, 2) and file.origin.tolist() == [-1, -2, -3]
    np.testing.assert_array_equal(file.axes, np.diag([0.5, 0.25, 2]))
    assert file.read(0, 4).tolist() == [1, 2, 3, 4]


def test_fortran_fields_that_touch(tmp_path):
    file = opened(tmp_path, SMALL.replace("3.0 4.0", "3.00000-100-4.00000E-01"))
    assert file.read(2, 4).tolist() == [3e-100, -0.4]


def test_negative_counts_mean_angstrom(tmp_path):
    file = opened(tmp_path, SMALL.replace(" 1 0.5", "-1 0.5").replace("\n 2 0", "\n-2 0"))
    assert file.shape == (1, 2, 2)
    np.testing.assert_allclose([file.origin[0], file.axes[2, 2]], [-1.8897261, 3.7794522])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" 4.0", "", "truncated: holds 3 of the 4"),
        ("4.0", "4.0 5.0", "more than the 4"),
        ("4.0", "nan", r"index \[0, 1, 1\]"),
        ("4.0", "four", "line 9"),
        ("-3.0", "-3.0 2", "several values"),
        (" 1 -1.0", " 3 -1.0", "line 8 should give an atom"),
        (" 1 0.5", " 0 0.5", "empty"),
        (" 1 0.5", " 2000000000 0.5", "claims a grid"),
        ("\n\n", "\nOUTER LOOP: Z, MIDDLE LOOP: Y, INNER LOOP: X\n", "order ZYX"),
    ],
)
def test_bad_files(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=rf"field\.cube: .*{cause}"):
        opened(tmp_path, SMALL.replace(old, new)).read(0, 4)


def test_ranges_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 50)
    body = cube.format_values(FIELD.shape, 0, FIELD)
    file = opened(tmp_path, cube.header(FIELD.shape, (0, 0, 0), 0.5, "") + body)
    for start, stop in [(0, 0), (0, 5), (5, 29), (29, 42), (42, 42)]:
        np.testing.assert_allclose(file.read(start, stop), FIELD.ravel()[start:stop], rtol=1e-6)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.integers(1, 13), st.data())
def test_parts_land_at_their_offsets(nz, data):
    shape, size = (1, 2, nz), 2 * nz
    values = data.draw(st.lists(st.floats(-1e300, 1e300), min_size=size, max_size=size))
    cut = data.draw(st.integers(0, size))
    head = cube.format_values(shape, 0, values[:cut])
    body = head + cube.format_values(shape, cut, values[cut:])
    assert (len(head), len(body)) == (cube.offset(shape, cut), cube.offset(shape, size))
    run = [min(6, nz - z) for z in range(0, nz, 6)]
    assert [len(line.split()) for line in body.splitlines()] == 2 * run
    np.testing.assert_allclose(list(map(float, body.split())), values, rtol=1e-6, atol=1e-99)


def test_ase_reads_ours_and_we_read_its(tmp_path):
    ase = pytest.importorskip("ase")
    from ase.io.cube import read_cube, write_cube
    from ase.units import Bohr

    path = tmp_path / "field.cube"
    head = cube.header(FIELD.shape, (-1, -2, -3), (0.5, 0.25, 2), "two\nlines")
    path.write_bytes(head + cube.format_values(FIELD.shape, 0, FIELD))
    with path.open() as stream:
        theirs = read_cube(stream)
    np.testing.assert_allclose(theirs["data"], FIELD, rtol=1e-6)
    np.testing.assert_allclose(theirs["origin"] / Bohr, [-1, -2, -3])
    np.testing.assert_allclose(theirs["atoms"].cell / Bohr, np.diag([0.5, 0.25, 2]) * FIELD.shape)

    with path.open("w") as stream:
        write_cube(stream, ase.Atoms("H", cell=np.multiply(FIELD.shape, Bohr)), FIELD)
    ours = cube.open_cube(path)
    np.testing.assert_allclose(ours.axes, np.eye(3), atol=1e-6)
    np.testing.assert_allclose(ours.read(0, FIELD.size), FIELD.ravel(), rtol=1e-6)
