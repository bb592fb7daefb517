import gzip
import re
from pathlib import Path

import numpy as np
import potentials
import pytest
from ase.data import chemical_symbols
from hypothesis import given
from hypothesis import strategies as st
from typed import TYPED

from parnepv import InputError
from parnepv.io.pseudo import gth
from parnepv.io.pseudo.folder import find_files, read_pseudopotential

WRITERS = [potentials.upf1, potentials.upf2, potentials.psp8]
DEBIAN = [Path("/usr/share/espresso/pseudo"), Path("/usr/share/doc/quantum-espresso/examples")]


def stored(folder, text, name="any name"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


@pytest.mark.parametrize("style", TYPED)
@pytest.mark.parametrize("writer", WRITERS)
def test_each_format_gives_the_same_potential(tmp_path, writer, style):
    found = read_pseudopotential(stored(tmp_path, TYPED[style](writer())))
    assert (found.element, found.valence, found.functional) == ("Mg", 2, "gga_x_pbe+gga_c_pbe")
    assert tuple(projector.l for projector in found.projectors) == potentials.MOMENTA
    assert np.allclose([projector.values for projector in found.projectors], potentials.SHAPES)
    assert np.allclose(found.coupling, np.diag(potentials.ENERGIES))
    assert np.allclose(
        [found.r, found.local, found.core], [potentials.R, potentials.LOCAL, potentials.CORE]
    )


@pytest.mark.parametrize("writer", WRITERS)
@given(share=st.floats(0.02, 0.995))
def test_a_truncated_file_is_called_so(tmp_path_factory, writer, share):
    text = writer()
    with pytest.raises(InputError, match="truncated"):
        read_pseudopotential(stored(tmp_path_factory.mktemp("cut"), text[: int(share * len(text))]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (potentials.upf2(is_ultrasoft="T"), "ultrasoft"),
        (potentials.upf2(pseudo_type="PAW", is_paw=".true."), "PAW"),
        (potentials.upf2(has_so="T"), "spin-orbit"),
        (potentials.upf1().replace("NC kind", "US kind"), "ultrasoft"),
        (potentials.psp8(extension=3), "spin-orbit"),
        (potentials.upf2().replace('momentum="3"', 'momentum="4"'), "l = 4"),
        (potentials.upf2(z_valence="-1"), "valence"),
        ("some other text", "neither UPF nor psp8"),
    ],
    ids=range(8),
)
def test_what_cannot_be_used_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_pseudopotential(stored(tmp_path, text))


def test_files_are_found_by_their_content(tmp_path):
    magnesium = stored(tmp_path, potentials.upf2(), "Be.upf")
    stored(tmp_path, potentials.upf2("Ca", is_paw="T"), "not needed")
    (tmp_path / "picture.png").write_bytes(bytes(range(256)))
    assert find_files(tmp_path, ["Mg"]) == {"Mg": magnesium}
    with pytest.raises(InputError, match=r"no pseudopotential for Be$"):
        find_files(tmp_path, ["Mg", "Be"])
    stored(tmp_path, potentials.psp8(), "second")
    with pytest.raises(InputError, match=r"2 pseudopotentials for Mg \(Be.upf, second\)"):
        find_files(tmp_path, ["Mg"])


@pytest.mark.parametrize("family", ["pbe", "lda"])
def test_the_table_runs_from_hydrogen_to_krypton(family):
    for symbol in chemical_symbols[1:37]:
        found = gth.built_in(symbol, family)
        assert found.local[-1] * found.r[-1] == pytest.approx(-found.valence)
        for projector in found.projectors:
            assert (projector.values**2).sum() * (found.r[1] - found.r[0]) == pytest.approx(1)
    with pytest.raises(InputError, match="only for H to Kr"):
        gth.built_in("Rb", family)


def test_upf_and_psp8_of_one_potential_agree(data):
    upf = read_pseudopotential(data / "pseudo/pseudodojo/O.upf")
    psp8 = read_pseudopotential(data / "pseudo/pseudodojo-psp8/O.psp8")
    assert np.allclose(upf.local[:500], psp8.local[:500], atol=1e-5)
    assert np.allclose(upf.core[:500], psp8.core[:500], atol=1e-5)
    assert np.allclose(upf.coupling, psp8.coupling, atol=1e-5)


@pytest.mark.skipif(not DEBIAN[0].is_dir(), reason="needs Debian's quantum-espresso-data")
def test_debians_files_load_or_are_refused_for_what_their_data_show():
    """The sections that a file has are evidence apart from its header, which the reader goes by."""
    files = [p for folder in DEBIAN for p in folder.rglob("*") if ".upf" in p.name.lower()]
    loaded = 0
    for path in files:
        raw = path.read_bytes()
        text = (gzip.decompress(raw) if path.suffix == ".gz" else raw).decode("latin-1")
        causes = {
            "ultrasoft|PAW": re.search(r"<PP_(AUGMENTATION|QIJ)\b", text),
            "spin-orbit": re.search(r"<PP_RELBETA|(?i:fully.relativistic calc)", text),
            "Coulomb": "coulomb" in path.name,
        }
        if found := [cause for cause in causes if causes[cause]]:
            with pytest.raises(InputError, match="".join(f"(?=.*({cause}))" for cause in found)):
                read_pseudopotential(path)
        else:
            potential = read_pseudopotential(path)
            tail = np.interp(5.0, potential.r, potential.r * potential.local)
            assert tail == pytest.approx(
                -potential.valence, abs=0.6 if "0.5" in str(path) else 0.01
            )
            loaded += 1
    assert loaded >= 14
