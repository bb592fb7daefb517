"""The built-in problems; docs/models.md describes them. They use the public interface alone."""

from .dft import DFT
from .gpe import GrossPitaevskii
from .kohn_sham import KohnSham, KohnSham1D, KohnSham3D
from .trace_ratio import TraceRatio

__all__ = ["DFT", "GrossPitaevskii", "KohnSham", "KohnSham1D", "KohnSham3D", "TraceRatio"]
