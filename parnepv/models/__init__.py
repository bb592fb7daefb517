"""The built-in problems; docs/models.md and docs/molecules.md describe them.

They use the public interface alone.
"""

from typing import TYPE_CHECKING, Any

from .dft import DFT
from .gpe import GrossPitaevskii
from .kohn_sham import KohnSham, KohnSham1D, KohnSham3D
from .trace_ratio import TraceRatio

if TYPE_CHECKING:
    from .molecule.problem import Molecule

__all__ = [
    "DFT",
    "GrossPitaevskii",
    "KohnSham",
    "KohnSham1D",
    "KohnSham3D",
    "Molecule",
    "TraceRatio",
]


def __getattr__(name: str) -> Any:
    """``Molecule`` loads on first use, since its imports would slow the start of every command."""
    if name != "Molecule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .molecule.problem import Molecule

    return Molecule
