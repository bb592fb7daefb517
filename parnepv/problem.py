"""What a method may ask of a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from . import sizing
from .errors import InputError
from .linalg.blocks import Block, Layout, Operator
from .linalg.matrices import Mat, is_assembled, multiply
from .parallel import Array, Comm, as_mpi
from .validation import choice, whole


class Evaluation:
    """A problem at one V: H(V), and whatever else depends on V alone.

    Give H, and G for a generalised problem, as PETSc matrices, or override ``apply`` and
    ``apply_G``. The other methods are optional. All are collective; each overwrites its output
    block and leaves its input alone. V stays unchanged while its evaluation is in use.
    """

    H: Mat | None = None
    G: Mat | None = None

    def __init__(self, H: Mat | None = None, G: Mat | None = None) -> None:
        self.H, self.G = H, G

    def apply(self, X: Block, Y: Block) -> None:
        """Y = H(V) X, for any number of columns."""
        multiply(self.H, X, Y, "H")

    def apply_G(self, X: Block, Y: Block) -> None:
        """Y = G(V) X, for any number of columns."""
        multiply(self.G, X, Y, "G")

    def derivative(self, E: Block, Y: Block) -> None:
        """Y = L_H(V, E) V. Without it, central differences are used."""
        raise NotImplementedError

    def derivative_G(self, E: Block, Y: Block) -> None:
        """Y = L_G(V, E) V. Without it, central differences are used."""
        raise NotImplementedError

    def adjoint(self, W: Block, Y: Block) -> None:
        """Apply to W the adjoint of the map E ↦ L_H(V, E) V. LSQR needs it."""
        raise NotImplementedError

    def adjoint_G(self, W: Block, Y: Block) -> None:
        """Apply to W the adjoint of the map E ↦ L_G(V, E) V."""
        raise NotImplementedError

    def energy(self) -> float:
        """A function of span V whose gradient is a constant multiple of H(V) V."""
        raise NotImplementedError

    def precondition(self, R: Block, Z: Block, shifts: Array) -> None:
        """Z[:, j] = a positive definite approximation of |H − shifts[j] G|⁻¹, times R[:, j]."""
        raise NotImplementedError

    def precondition_newton(self, R: Block, Z: Block, shifts: Array) -> None:
        """As ``precondition``, for the Newton equation, in which L_H stands beside H."""
        self.precondition(R, Z, shifts)

    def single(self, V: Block) -> Evaluation:
        """This evaluation for blocks in single precision, of which V is the copy of its own.

        Those have a float32 ``local``, and are no BVs. The result needs ``apply`` and
        ``derivative``, and this evaluation's ``precondition`` must take such blocks too.
        """
        raise NotImplementedError

    def matrix(self) -> Mat | None:
        """An assembled matrix close to H(V), from which to build the default preconditioner."""
        return self.H if is_assembled(self.H) else None

    def matrix_G(self) -> Mat | None:
        """The same for G(V)."""
        return self.G if is_assembled(self.G) else None

    def rotation(self) -> Array | None:
        """An orthogonal k×k matrix Q if V Q is to be returned, in place of eigenvectors."""
        return None

    def details(self) -> dict[str, Any]:
        """Further fields for the result. The strings under ``"notes"`` join its notes."""
        return {}

    def offers(self, name: str) -> bool:
        """Whether the optional method of this name is implemented."""
        if name == "apply_G" and self.G is not None:
            return True
        return getattr(type(self), name) is not getattr(Evaluation, name)


class Problem:
    """Find an orthonormal n×k block V with H(V) V = V Λ, or H(V) V = G(V) V Λ.

    A subclass calls this constructor, which is collective, and implements ``evaluate``.
    ``local_rows`` is this rank's number of rows; by default they are split as PETSc splits them.
    ``row_bytes``, what the problem will store for each row, enters the estimate of memory.
    """

    energy_scale: float | None = None
    """The c in ∇energy = c H(V) V. If None, it is measured."""

    line_search: bool = False
    """Whether to shorten SCF steps until the energy improves. It may then be infinite."""

    _peak_blocks = sizing.IN_DOUBLE

    default_tol: float | None = None
    """The tolerance when none is given. If None, it is a little above round-off."""

    default_diis: int = 0
    """The depth of DIIS when SCF is given no ``diis`` or ``level_shift``, if plain SCF diverges."""

    def __init__(
        self,
        n: int,
        k: int,
        *,
        which: Literal["smallest", "largest"] = "smallest",
        comm: Comm | None = None,
        local_rows: int | None = None,
        row_bytes: int = 0,
    ) -> None:
        self.n, self.k, self.which = whole("n", n), whole("k", k), which
        choice("which", which, ("smallest", "largest"))
        if k >= n:
            raise InputError(f"k must be less than n, but k = {k} and n = {n}")
        gigabytes = self.n * (8 * self.k * self._peak_blocks[0] + row_bytes) / 1e9
        what = f"the problem needs about {gigabytes:,.0f} GB of memory in all, and n × k"
        sizing.require_indexable(self.n * self.k, what)
        self.comm = as_mpi(comm)
        self.layout = Layout(self.comm, self.n, local_rows)
        sizing.require_memory(self.layout, self.k, row_bytes, self._peak_blocks)

    @property
    def rows(self) -> slice:
        """The rows that this rank holds."""
        return self.layout.rows

    def evaluate(self, V: Block) -> Evaluation:
        """The problem at V, which need not be exactly orthonormal. Collective."""
        raise InputError(f"{type(self).__name__} must implement evaluate(V)")

    def start(self, seed: int) -> Array | None:
        """This rank's rows of a start of full rank, or None to leave it to the solver."""
        return None

    def coarsened(self) -> tuple[Problem, Operator, Operator] | None:
        """A much smaller problem of the same kind, with the maps of blocks to it and from it.

        If there is one, ``auto`` covers the way from a distant start on it.
        """
        return None

    @staticmethod
    def from_function(
        H: Any,
        n: int,
        k: int,
        *,
        which: Literal["smallest", "largest"] = "smallest",
        G: Any = None,
        derivative: Callable[[Array, Array], Array] | str | None = None,
        derivative_G: Callable[[Array, Array], Array] | str | None = None,
        adjoint: Callable[[Array, Array], Array] | None = None,
        adjoint_G: Callable[[Array, Array], Array] | None = None,
        energy: Callable[[Array], float] | None = None,
        comm: Comm | None = None,
    ) -> Problem:
        """A problem from functions of a whole n×k NumPy array, which every rank calls.

        H and G return dense or sparse n×n matrices, or are constant matrices. The derivatives and
        adjoints map (V, E) to n×k arrays, as in ``Evaluation``. A derivative may also be
        ``"complex-step"``, if the function is analytic and takes a complex V.
        """
        from .functions import FunctionProblem

        optional = {
            "derivative": derivative,
            "derivative_G": derivative_G,
            "adjoint": adjoint,
            "adjoint_G": adjoint_G,
            "energy": energy,
        }
        return FunctionProblem(H, G, optional, n, k, which=which, comm=comm)
