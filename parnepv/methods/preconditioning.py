"""The preconditioner of an iterate: the problem's own, or a default built from H(V)."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..linalg.blocks import Block, Operator
from ..linalg.definite import is_positive_preconditioner
from ..runtime.backend import logged
from ..runtime.parallel import Array
from .default_preconditioner import Default, Shifted
from .iterate import Iterate, Neighbourhood

OWN = ("precondition", "precondition_newton")
REBUILDS = 3  # of a default that proves indefinite, each shifted ten times further


class Preconditioning:
    """Chooses the preconditioner, and keeps one for as long as V or Λ has not moved much.

    With ``enabled`` false the Newton equation gets none. Eigensolvers always do.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled, self._default = enabled, Default()
        self._neighbourhood: Neighbourhood | None = None
        self._own: dict[str, Shifted] = {}
        self.notes: list[str] = []

    def for_newton(self, x: Iterate) -> Operator:
        """For the k columns of the Newton equation."""
        if not self.enabled:
            return x.tangent.geometry.jacobi
        return _at(self._own_for(x, None)[1] or self._default.at(x), x.levels)

    def for_eigenpairs(self, x: Iterate, shifts: Array) -> Operator:
        """For eigenvectors of H(V) near these values, or for the last few of them."""
        return _at(self._own_for(x, shifts)[1] or self._default.at(x), shifts)

    def in_turn(self, x: Iterate, shifts: Array | None = None) -> Iterator[Operator]:
        """For CG, which asks for the next only if the last has proved indefinite.

        They are for the Newton equation, or with ``shifts`` for eigenvectors.
        """
        for _ in range(len(OWN) + REBUILDS if self.enabled or shifts is not None else 0):
            yield self.for_newton(x) if shifts is None else self.for_eigenpairs(x, shifts)
            self._distrust(x, shifts)

    def examine(self, x: Iterate, seed: int, poll: Callable[[], None]) -> None:
        """Drop what is not positive definite, before a verdict rests on it.

        A problem that states its ``energy_scale`` vouches for ``precondition_newton``, whose test
        would take whole blocks.
        """
        last = x.ritz[0][-1:]
        for K in self.in_turn(x, last):
            if is_positive_preconditioner(x.tangent, K, 1, seed, poll):
                break
        else:
            self._default.give_up()
        if self._own_for(x, None)[0] == "precondition_newton" and x.problem.energy_scale is None:
            for K in self.in_turn(x):
                if is_positive_preconditioner(x.tangent, K, x.k, seed, poll):
                    break

    def _own_for(self, x: Iterate, shifts: Array | None) -> tuple[str, Shifted | None]:
        """The method, with its name, of the first evaluation in x's neighbourhood."""
        if self._neighbourhood is not x.neighbourhood:
            self._neighbourhood = x.neighbourhood
            self._own = {
                name: getattr(x.evaluation, name) for name in filter(x.evaluation.offers, OWN)
            }
        name = OWN[1] if shifts is None and OWN[1] in self._own else OWN[0]
        return name, self._own.get(name)

    def _distrust(self, x: Iterate, shifts: Array | None) -> None:
        name, own = self._own_for(x, shifts)
        if own is None:
            return self._default.distrust()
        del self._own[name]
        note = f"The problem's {name} was not positive definite at some V, and was left out there."
        if note not in self.notes:
            self.notes.append(note)


def _at(K: Shifted, shifts: Array) -> Operator:
    @logged("Precondition")
    def apply(R: Block, Z: Block) -> None:
        K(R, Z, np.array(shifts[len(shifts) - R.local.shape[1] :]))

    return apply
