"""The functional and each element's pseudopotential: all that does not depend on the positions."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ...io.pseudo import gth
from ...io.pseudo.potential import Pseudopotential
from ...io.source import FilePath
from ...runtime.errors import InputError, InstallationError
from ...runtime.parallel import Comm, agreed, together
from ..terms import libxc
from .atom import FreeAtom, free_atom

if TYPE_CHECKING:
    from ...io.structures import Structure

BUILT_IN = "built-in GTH"


@dataclass(frozen=True)
class Element:
    potential: Pseudopotential
    atom: FreeAtom
    source: str


@dataclass(frozen=True)
class Chemistry:
    xc: str  # by libxc's names
    elements: dict[str, Element]
    notes: list[str]


def require_libraries(comm: Comm) -> None:
    with together(comm, InstallationError):
        missing = []
        if find_spec("ase") is None:
            missing.append("molecules need ASE: install it with 'pip install ase'")
        try:
            libxc.library()
        except InstallationError as error:
            missing.append(str(error))
        if missing:
            raise InstallationError("; ".join(missing))


def chemistry_of(
    comm: Comm, structure: Structure, xc: str | None, pseudo: FilePath | None
) -> Chemistry:
    """Rank 0 reads the files and solves the atoms."""
    if not isinstance(xc, str | None):
        raise InputError(f"xc must be the name of a functional, not {xc!r}")
    if not isinstance(pseudo, str | os.PathLike | None):
        raise InputError(f"pseudo must be the path of a folder, not {pseudo!r}")
    return agreed(comm, lambda: _chemistry(structure, xc, pseudo))


def _chemistry(structure: Structure, xc: str | None, pseudo: FilePath | None) -> Chemistry:
    from ...io.pseudo.folder import find_files, read_pseudopotential  # which need ASE

    numbers = dict(zip(structure.symbols, structure.numbers.tolist(), strict=True))
    chosen = None if xc is None else libxc.Functional(xc)
    folder = (os.environ.get("PARNEPV_PSEUDO") or None) if pseudo is None else pseudo
    if folder is None:
        family = "pbe" if chosen is None or chosen.has_gradient else "lda"
        potentials = {symbol: gth.built_in(symbol, family) for symbol in numbers}
        sources = dict.fromkeys(numbers, BUILT_IN)
    else:
        files = find_files(folder, numbers)
        potentials = {symbol: read_pseudopotential(path) for symbol, path in files.items()}
        sources = {symbol: os.fspath(path) for symbol, path in files.items()}
    made_for = {symbol: _known_name(p.functional) for symbol, p in potentials.items()}
    name = _default_functional(made_for) if chosen is None else chosen.name
    elements = {
        symbol: Element(potential, free_atom(potential, numbers[symbol]), sources[symbol])
        for symbol, potential in potentials.items()
    }
    return Chemistry(name, elements, _mismatches(name, made_for))


def _known_name(functional: str) -> str:
    try:
        return libxc.full_name(functional)
    except InputError:
        return functional


def _default_functional(made_for: dict[str, str]) -> str:
    """That of most files, or PBE if they name none."""
    names = Counter(filter(None, made_for.values()))
    name = names.most_common(1)[0][0] if names else "pbe"
    try:
        return libxc.Functional(name).name
    except InputError as error:
        raise InputError(
            f"the pseudopotentials were made for {name}, but {error}; choose one with --xc"
        ) from None


def _mismatches(name: str, made_for: dict[str, str]) -> list[str]:
    notes = []
    for other in dict.fromkeys(made_for.values()):
        if other and other != name:
            symbols = ", ".join(symbol for symbol in made_for if made_for[symbol] == other)
            notes.append(
                f"The functional is {libxc.short_name(name)}, but the pseudopotential of {symbols} "
                f"was made for {libxc.short_name(other)}."
            )
    return notes
