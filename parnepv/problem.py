"""What a method may ask of a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from .evaluation import Counts, Evaluation
from .functions import FunctionEvaluation, Functions
from .io.arrays import distributed
from .linalg.blocks import Block, Layout, Operator
from .linalg.geometry import Geometry
from .linalg.mass import Mass
from .linalg.matrices import local_rows_of
from .runtime import sizing
from .runtime.errors import InputError
from .runtime.parallel import Array, Comm, as_mpi
from .runtime.validation import choice, whole


class Problem:
    """Find an orthonormal n×k block V with H(V) V = V Λ, or H(V) V = G(V) V Λ.

    A subclass calls this constructor, which is collective, and implements ``evaluate``.
    ``local_rows`` is this rank's number of rows; by default they are split as PETSc splits them.
    ``row_bytes``, what the problem will store for each row, enters the estimate of memory.

    With ``mass``, a constant positive definite M, the problem is H(V) V = M V Λ with VᵀMV = I. It
    is a PETSc matrix, whose rows then are the default split, or a dense or sparse one on each rank.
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
        mass: Any = None,
    ) -> None:
        self.n, self.k, self.which = whole("n", n), whole("k", k), which
        choice("which", which, ("smallest", "largest"))
        if k >= n:
            raise InputError(f"k must be less than n, but k = {k} and n = {n}")
        gigabytes = self.n * (8 * self.k * self._peak_blocks[0] + row_bytes) / 1e9
        what = f"the problem needs about {gigabytes:,.0f} GB of memory in all, and n × k"
        sizing.require_indexable(self.n * self.k, what)
        self.comm = as_mpi(comm)
        if local_rows is None:
            local_rows = local_rows_of(mass, "mass", self.comm, self.n)
        self.layout = Layout(self.comm, self.n, local_rows)
        sizing.require_memory(self.comm, self.layout.counts, self.k, row_bytes, self._peak_blocks)
        self._counts = Counts()
        self._mass: Mass | None = None
        self._geometry: Geometry | None = None  # which the methods complete from the mass and H
        if mass is not None:
            self._mass = Mass(self.layout, distributed(self.layout, "mass", mass), self.k)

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
        mass: Any = None,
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
        ``"complex-step"``, if the function is analytic and takes a complex V. With ``mass``, a
        constant matrix M, all of them receive a V with VᵀMV = I.
        """
        if mass is not None and G is not None:
            raise InputError("give either mass or G, not both")
        optional = {
            "derivative": derivative,
            "derivative_G": derivative_G,
            "adjoint": adjoint,
            "adjoint_G": adjoint_G,
            "energy": energy,
        }
        return FunctionProblem(Functions(H, G, optional), n, k, which=which, mass=mass, comm=comm)


class FunctionProblem(Problem):
    """What ``Problem.from_function`` returns."""

    def __init__(self, functions: Functions, n: int, k: int, **keywords: Any) -> None:
        super().__init__(n, k, **keywords)
        self.functions = functions

    def evaluate(self, V: Block) -> Evaluation:
        return FunctionEvaluation(self.functions, self.layout, V)
