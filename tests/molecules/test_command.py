import json
import shutil

import ase.io
import ase.io.cube
import numpy as np
import pytest
from ase.build import molecule
from processes import ROOT, cli, cli_json, complaint, python, started

from parnepv.io.units import BOHR_IN_ANGSTROM

pytestmark = pytest.mark.alone

COARSE = ["--spacing", 0.5, "--vacuum", 4]
FIXTURE = ROOT / "tests/fixtures/relaxation-1"
RELAX = ["molecule", FIXTURE / "silylene.xyz", *COARSE, "--relax", "--force-tol", 1e-3]


@pytest.fixture(scope="module")
def relaxed():
    return cli_json(*RELAX)


def test_cube_files_have_the_atoms_in_the_files_frame(tmp_path):
    atoms = molecule("SiH2_s1A1d")
    atoms.translate([5, -3, 11])
    atoms.write(tmp_path / "in.xyz")
    outputs = ["--cube", tmp_path, "--density-plot", tmp_path / "density.png"]
    result = cli_json("molecule", tmp_path / "in.xyz", *COARSE, *outputs, ranks=3)
    with open(tmp_path / "density.cube") as file:
        cube = ase.io.cube.read_cube(file)
    assert list(cube["atoms"].symbols) == list(atoms.symbols)
    assert np.allclose(cube["atoms"].positions, atoms.positions, atol=1e-6)
    electrons = cube["data"] * 0.5**3
    points = cube["origin"] / BOHR_IN_ANGSTROM + 0.5 * np.indices(electrons.shape).reshape(3, -1).T
    ions = np.array([4, 1, 1]) @ atoms.positions / BOHR_IN_ANGSTROM
    assert electrons.sum() == pytest.approx(6, abs=1e-5)
    assert np.allclose(ions - electrons.ravel() @ points, result["dipole"], atol=1e-3)
    assert (tmp_path / "density.png").stat().st_size > 10_000


def test_a_dry_run_and_a_checkpoint(tmp_path):
    command = ["molecule", FIXTURE / "silylene.xyz", *COARSE, "--checkpoint", tmp_path]
    plan, first = cli_json(*command, "--dry-run"), cli_json(*command, "--max-iter", 1, status=1)
    assert (plan["n"], plan["k"]) == (first["n"], 3)
    assert "after step 1" in cli_json(*command, ranks=2)["notes"][0]
    assert "different problem" in complaint(cli(*command, "--xc", "lda"))


def test_a_relaxation_lowers_the_energy_and_writes_the_structure(tmp_path, relaxed):
    done = cli(*RELAX, "--out", tmp_path, ranks=2)
    assert done.stdout.count("\ngeometry ") == len(relaxed["relaxation"]) > 2
    assert relaxed["stable"]
    assert np.linalg.norm(relaxed["forces"], axis=1).max() <= 1e-3
    assert relaxed["energy"] < relaxed["relaxation"][0]["energy"] - 1e-3
    written = ase.io.read(tmp_path / "relaxed.xyz").positions
    assert np.allclose(written / BOHR_IN_ANGSTROM, relaxed["positions"], atol=1e-3)


def test_too_few_geometries_are_no_success(tmp_path):
    result = cli_json(*RELAX, "--max-geometries", 2, "--out", tmp_path, status=1)
    assert (result["converged"], result["reason"]) == (False, "max_iterations")
    assert len(result["relaxation"]) == 2
    assert [path.name for path in tmp_path.glob("*.xyz")] == ["unrelaxed.xyz"]
    cli_json(*RELAX, "--out", tmp_path)
    assert [path.name for path in tmp_path.glob("*.xyz")] == ["relaxed.xyz"]


@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_a_relaxation_resumes_on_other_ranks(tmp_path, relaxed, stop):
    with started(*RELAX, "--checkpoint", tmp_path) as job:
        next(line for line in job.stdout if line.startswith("geometry 2"))
        getattr(job, stop)()
        assert job.wait(60) == {"terminate": 3, "kill": -9}[stop]
    resumed = cli_json(*RELAX, "--checkpoint", tmp_path, ranks=2)
    assert "Resumed the relaxation" in resumed["notes"][-1]
    assert len(resumed["relaxation"]) == len(relaxed["relaxation"])
    assert resumed["energy"] == pytest.approx(relaxed["energy"], abs=1e-6)


def test_the_stored_relaxation_of_format_1_resumes_unless_it_is_damaged(tmp_path, relaxed):
    folder = shutil.copytree(FIXTURE / "checkpoint", tmp_path / "checkpoint")
    resumed = cli_json(*RELAX, "--checkpoint", folder)
    assert resumed["notes"][-1] == "Resumed the relaxation at geometry 3."
    assert resumed["energy"] == pytest.approx(relaxed["energy"], abs=1e-6)
    assert "different problem" in complaint(cli(*RELAX, "--checkpoint", folder, "--xc", "lda"))
    record = json.loads((folder / "relaxation.json").read_text())
    record["content"]["moves"].pop()
    for text in (json.dumps(record), json.dumps(record)[:100]):
        (folder / "relaxation.json").write_text(text)
        assert "is damaged" in complaint(cli(*RELAX, "--checkpoint", folder))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.xyz"], "missing.xyz"),
        ([FIXTURE / "silylene.xyz", "--xc", "hse06"], "hybrid"),
        ([FIXTURE / "silylene.xyz", "--pseudo", FIXTURE], "no pseudopotential for Si"),
    ],
)
def test_an_error_is_printed_once(arguments, cause):
    assert cause in complaint(cli("molecule", *arguments, ranks=3))


def test_without_ase_and_libxc_only_molecules_fail():
    program = (
        "import sys; sys.modules['ase'] = None\n"
        "from parnepv import *; from parnepv.models import *; from parnepv.cli.main import main\n"
        "assert solve(KohnSham1D(10, 2, 0.5)).stable\n"
        "sys.exit(main(['molecule', 'water.xyz']))"
    )
    line = complaint(python("-c", program, ranks=2, PARNEPV_LIBXC="/no/such/library"))
    assert "pip install ase" in line
    assert "apt-get install libxc-dev" in line
