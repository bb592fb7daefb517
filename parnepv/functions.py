"""``Problem.from_function``: every rank calls the user's functions and keeps its own rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .evaluation import Evaluation
from .io.arrays import real_array
from .linalg.blocks import Block, Layout
from .linalg.matrices import Mat, from_rows
from .runtime.errors import InputError
from .runtime.parallel import Array, together

COMPLEX_STEP = 1e-40


class Functions:
    """The user's functions by name. H and G may be constant matrices."""

    def __init__(self, H: Any, G: Any, optional: dict[str, Any]) -> None:
        self.functions: dict[str, Any] = {}
        given = {name: value for name, value in optional.items() if value is not None}
        self._add_matrix("H", H, "", given)
        if G is not None:
            self._add_matrix("G", G, "_G", given)
        for name, function in given.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}")
            if name.endswith("_G") and G is None:
                raise InputError(f"{name} is given without G")
        self.functions |= given

    def _add_matrix(self, name: str, matrix: Any, suffix: str, given: dict[str, Any]) -> None:
        self.functions[name] = matrix
        if not callable(matrix):
            for optional in ("derivative", "adjoint"):
                given[optional + suffix] = lambda V, E: np.zeros_like(E)
        elif given.get("derivative" + suffix) == "complex-step":
            given["derivative" + suffix] = partial(_complex_step, matrix)

    def rows(self, name: str, layout: Layout, V: Array) -> _Rows:
        """This rank's rows of H or G at V. Collective."""
        source = self.functions[name]
        with together(layout.comm):
            matrix = source(V.copy()) if callable(source) else source
            rows = _checked(name, matrix, (layout.n, layout.n))[layout.rows].copy()
        return _Rows(layout, rows)


class _Rows:
    def __init__(self, layout: Layout, rows: Any) -> None:
        self.layout, self.rows = layout, rows

    def apply(self, X: Block, Y: Block) -> None:
        Y.local[:] = self.rows @ self.layout.gather(X.local)

    @cached_property
    def matrix(self) -> Mat:
        return from_rows(self.layout, self.rows)


class FunctionEvaluation(Evaluation):
    """It calls H and G only when they are needed: a difference may want just one of them."""

    def __init__(self, functions: Functions, layout: Layout, V: Block) -> None:
        self.layout, self.functions, self.V = layout, functions.functions, layout.gather(V.local)
        self._rows = cache(partial(functions.rows, layout=layout, V=self.V))

    def offers(self, name: str) -> bool:
        return ("G" if name == "apply_G" else name) in self.functions

    def apply(self, X: Block, Y: Block) -> None:
        self._rows("H").apply(X, Y)

    def apply_G(self, X: Block, Y: Block) -> None:
        self._rows("G").apply(X, Y)

    def _call(self, name: str, E: Block, Y: Block) -> None:
        direction = self.layout.gather(E.local)
        with together(self.layout.comm):
            value = self.functions[name](self.V.copy(), direction)
            Y.local[:] = _checked(name, value, self.V.shape)[self.layout.rows]

    def derivative(self, E: Block, Y: Block) -> None:
        self._call("derivative", E, Y)

    def derivative_G(self, E: Block, Y: Block) -> None:
        self._call("derivative_G", E, Y)

    def adjoint(self, W: Block, Y: Block) -> None:
        self._call("adjoint", W, Y)

    def adjoint_G(self, W: Block, Y: Block) -> None:
        self._call("adjoint_G", W, Y)

    def energy(self) -> float:
        with together(self.layout.comm):
            value = np.squeeze(real_array("energy", self.functions["energy"](self.V.copy())))
            _checked("energy", value, ())
        return float(value)

    def matrix(self) -> Mat:
        return self._rows("H").matrix

    def matrix_G(self) -> Mat:
        return self._rows("G").matrix


def _checked(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """The user's value as a real, finite array or CSR matrix of the given shape."""
    array = real_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, where {shape} is expected")
    return array


def _complex_step(function: Callable[[Array], Any], V: Array, E: Array) -> Array:
    """L_H(V, E) V = Im H(V + ihE) V / h, which is free of cancellation."""
    h = COMPLEX_STEP / (np.linalg.norm(E) or 1.0)
    try:
        return np.imag(function(V + 1j * h * E) @ V) / h
    except TypeError as error:
        raise InputError(f"the complex step needs a function of a complex V: {error}") from None
