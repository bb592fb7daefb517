"""``Problem.from_function``: every rank calls the user's functions and keeps its own rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .evaluation import Evaluation
from .io.arrays import problem_array, real_array
from .linalg.blocks import Block, Layout
from .linalg.matrices import Mat, from_rows
from .runtime.errors import InputError
from .runtime.parallel import Array, together

COMPLEX_STEP = 1e-40
IMAGINARY = 1e-10  # the share of an energy that round-off may leave imaginary


class Functions:
    """The user's functions by name. H and G may be constant matrices."""

    def __init__(self, H: Any, G: Any, optional: dict[str, Any]) -> None:
        self.given = {name: value for name, value in optional.items() if value is not None}
        self.is_complex = False
        self.parts: tuple[int, ...] | None = None  # if the functions take and return lists
        for name, function in self.given.items():
            by_complex_step = name.startswith("derivative") and _is_complex_step(function)
            if not callable(function) and not by_complex_step:
                raise InputError(f"{name} must be a function, not {function!r}")
            if name.endswith("_G") and G is None:
                raise InputError(f"{name} is given without G")
        self.given |= {"H": H} if G is None else {"H": H, "G": G}

    def suit(self, is_complex: bool, parts: tuple[int, ...] | None) -> None:
        """Fit them to the problem, and fill in the derivatives that follow from the rest."""
        self.is_complex, self.parts, given = is_complex, parts, self.given
        if parts is not None and "G" in given:
            raise InputError("a problem with parts takes no G; it may have a mass matrix")
        for name, suffix in (("H", ""), ("G", "_G")):
            if name in given and not callable(given[name]):
                for optional in ("derivative", "adjoint"):
                    given[optional + suffix] = lambda V, E: self.argument(0 * self._joined("E", E))
            elif _is_complex_step(given.get("derivative" + suffix)):
                if is_complex:
                    raise InputError("the complex step needs a real problem")
                given["derivative" + suffix] = partial(self._complex_step, given[name])

    def argument(self, X: Array) -> Any:
        """A copy of a whole block, as the functions take it."""
        if self.parts is None:
            return X.copy()
        return [part.copy() for part in np.hsplit(X, np.cumsum(self.parts)[:-1])]

    def _listed(self, name: str, value: Any) -> list[tuple[str, Any]]:
        """What a function gave for each part, with a name for messages."""
        if self.parts is None:
            return [(name, value)]
        is_list = isinstance(value, list | tuple) or np.ndim(value) == 3
        if not is_list or len(value) != len(self.parts):
            found = f"one of length {len(value)}" if is_list else type(value).__name__
            raise InputError(
                f"{name} must give a list of length {len(self.parts)}, with an entry for each part "
                f"of k, not {found}"
            )
        return [(f"{name}[{index}]", part) for index, part in enumerate(value)]

    def _joined(self, name: str, value: Any) -> Array:
        return np.hstack([part for _, part in self._listed(name, value)])

    def _checked(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        """The user's value as a finite array or CSR matrix of the given shape."""
        array = problem_array(name, value, self.is_complex)
        if array.shape != shape:
            raise InputError(f"{name} has shape {array.shape}, where {shape} is expected")
        return array

    def matrices(self, name: str, layout: Layout, V: Array) -> list[_Rows]:
        """This rank's rows of H or G at V, for each part. Collective."""
        source, shape = self.given[name], (layout.n, layout.n)
        with together(layout.comm):
            found = self._listed(name, source(self.argument(V)) if callable(source) else source)
            rows = [self._checked(*each, shape)[layout.rows].copy() for each in found]
        return [_Rows(layout, each) for each in rows]

    def block(self, name: str, V: Array, E: Array) -> Array:
        """What a derivative or an adjoint gives, as a whole block."""
        found = self._listed(name, self.given[name](self.argument(V), self.argument(E)))
        shapes = [(len(V), count) for count in self.parts or [V.shape[1]]]
        pairs = zip(found, shapes, strict=True)
        return np.hstack([self._checked(*each, shape) for each, shape in pairs])

    def energy(self, V: Array) -> float:
        value = self.given["energy"](self.argument(V))
        if np.iscomplexobj(value) and np.all(np.abs(np.imag(value)) <= IMAGINARY * np.abs(value)):
            value = np.real(value)
        return float(self._checked("energy", np.squeeze(real_array("energy", value)), ()))

    def _complex_step(self, function: Callable[[Any], Any], V: Any, E: Any) -> Any:
        """L_H(V, E) V = Im H(V + ihE) V / h, which is free of cancellation."""
        whole, direction = self._joined("V", V), self._joined("E", E)
        h = COMPLEX_STEP / (np.linalg.norm(direction) or 1.0)
        try:
            matrices = self._listed("H", function(self.argument(whole + 1j * h * direction)))
            pairs = zip(matrices, self._listed("V", V), strict=True)
            return self.argument(np.hstack([np.imag(A @ X) / h for (_, A), (_, X) in pairs]))
        except TypeError as error:
            raise InputError(f"the complex step needs a function of a complex V: {error}") from None


def _is_complex_step(value: Any) -> bool:
    return isinstance(value, str) and value == "complex-step"


class _Rows(Evaluation):
    """This rank's rows of one matrix."""

    def __init__(self, layout: Layout, rows: Any) -> None:
        self.layout, self.rows = layout, rows

    def apply(self, X: Block, Y: Block) -> None:
        Y.local[:] = self.rows @ self.layout.gather(X.local)

    @cached_property
    def _matrix(self) -> Mat:
        return from_rows(self.layout, self.rows)

    def matrix(self) -> Mat:
        return self._matrix


class FunctionEvaluation(Evaluation):
    """It calls H and G only when they are needed: a difference may want just one of them."""

    def __init__(self, functions: Functions, layout: Layout, V: Block) -> None:
        self.layout, self.functions, self.V = layout, functions, layout.gather(V.local)
        self._matrices = cache(partial(functions.matrices, layout=layout, V=self.V))

    def offers(self, name: str) -> bool:
        return ("G" if name == "apply_G" else name) in self.functions.given

    def part(self, index: int) -> Evaluation:
        return self._matrices("H")[index]

    def apply(self, X: Block, Y: Block) -> None:
        self.part(0).apply(X, Y)

    def apply_G(self, X: Block, Y: Block) -> None:
        self._matrices("G")[0].apply(X, Y)

    def _call(self, name: str, E: Block, Y: Block) -> None:
        direction = self.layout.gather(E.local)
        with together(self.layout.comm):
            Y.local[:] = self.functions.block(name, self.V, direction)[self.layout.rows]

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
            return self.functions.energy(self.V)

    def matrix(self) -> Mat:
        return self.part(0).matrix()

    def matrix_G(self) -> Mat:
        return self._matrices("G")[0].matrix()
