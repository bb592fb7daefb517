"""The inexact Matrix-Newton method: the paper's Algorithm 4."""

from __future__ import annotations

import math

import numpy as np

from ..linalg.blocks import add_product, axpy
from ..linalg.gmres import gmres
from ..linalg.krylov import Solution
from ..linalg.ksp import ksp_solve
from ..linalg.lsqr import lsqr
from ..runtime.backend import logged
from ..runtime.errors import InputError
from ..runtime.parallel import Array, agreed
from . import forcing
from .backtracking import backtrack
from .bordered import Bordered
from .iterate import Iterate
from .run import Patience, Run
from .scf import Scf, as_chosen

MAX_INNER = 2000
BASIS_ENTRIES = 2**27  # the default basis holds this many numbers a rank, but 20 to 400 blocks


def newton(run: Run) -> None:
    """``--method newton``: SCF, Newton, and if asked a closing SCF step."""
    if run.options.inner == "lsqr" and not run.current.has_adjoint:
        raise InputError(
            "inner='lsqr' needs the adjoint of the derivative, which the problem lacks"
        )
    if "eta" not in run.memory:
        _scf_before(run)
    stepper, patience = Newton(run), Patience(30)
    while not run.converged(run.current):
        run.before_step()
        x, inner, _ = stepper.advance(run.current)
        run.record("newton", x, inner)
        patience.note(x)
    if run.options.finish == "scf" and not run.memory.get("finished"):
        run.memory["finished"] = True
        Scf(run).step()


def _scf_before(run: Run) -> None:
    """SCF up to the switch; its last two residuals give the first forcing term."""
    options, memory, x = run.options, run.memory, run.current
    steps, tol = options.scf_steps, options.switch_tol
    if steps is None and tol is None:
        steps, tol = 10, 1e-2 * memory.setdefault("first_error", x.error)
    stepper, patience = as_chosen(run), Patience(200)
    while not run.converged(x) and x.residual >= (tol or 0.0):
        if steps is not None and memory.get("scf_steps", 0) >= steps:
            break
        memory["scf_steps"] = memory.get("scf_steps", 0) + 1
        memory["previous"] = x.residual
        x = stepper.step()
        patience.note(x)
    memory["eta"] = forcing.choice_2(x.residual, memory.get("previous", x.residual) or 1.0)


class Newton:
    """Takes Newton steps. The forcing term lives in the run's memory, so a checkpoint has it.

    The preconditioner presumes VᵀV = I. With it, each trial V is therefore made orthonormal and Λ
    is its Rayleigh quotient; without it, (V, Λ) moves freely as in the paper.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.retract = run, run.options.precondition

    @logged("Newton")
    def advance(self, x: Iterate) -> tuple[Iterate, int, bool]:
        """The next iterate, the inner iterations, and whether ‖F‖ fell enough."""
        run = self.run
        system = Bordered(x, run.preconditioning.for_newton(x) if self.retract else None)
        F = system.join(x.R, np.zeros_like(x.defect) if self.retract else x.defect)
        residual = self._merit(x)
        eta = forcing.bounded(run.memory["eta"], residual, run.target(x))
        solution = self._solve(system, -F, eta)
        change = system.derivative(solution.x)
        dV = x.layout.block(x.k)
        dLambda = system.split(solution.x, dV)

        def trial(theta: float) -> tuple[Iterate, float]:
            if self.retract:
                y = x.moved(dV, theta)[0]
            else:
                V = x.layout.holding(x.V.local)
                axpy(V, theta, dV)
                y = Iterate(x.problem, V, agreed(run.comm, lambda: x.Lambda + theta * dLambda))
            return y, self._merit(y) if _admissible(y) else math.inf

        damped = backtrack(trial, residual, 2 * system.inner.dot(change, F), eta)
        y = damped.point if _admissible(damped.point) else x
        if run.options.forcing == 1:
            predicted = system.inner.norm(F + damped.theta * change)
            run.memory["eta"] = forcing.choice_1(self._merit(y), residual, predicted, damped.eta)
        else:
            run.memory["eta"] = forcing.choice_2(self._merit(y), residual, damped.eta)
        return y, solution.iterations, damped.sufficient

    @logged("Newton")
    def damped(self, x: Iterate, shift: float, longest: float) -> tuple[Iterate, int, float]:
        """An implicit Euler step of V′ = ∓R, of time 1/shift and a length of at most ``longest``.

        Returns the next iterate, the inner iterations, and how far its R is from the linear
        model's, relative to ‖R‖.
        """
        layout = x.layout
        system = Bordered(x, self.run.preconditioning.for_newton(x), x.sign * shift)
        F = system.join(x.R, np.zeros_like(x.defect))
        solution = self._solve(system, -F, forcing.bounded(0.01, x.error, self.run.target(x)))
        dV, miss = layout.block(x.k), layout.block(x.k)
        system.split(solution.x, dV)
        theta = min(1.0, longest / (layout.norm(dV) or 1.0))
        y, N = x.moved(dV, theta)
        system.split(F + theta * Bordered(x).derivative(solution.x), miss)
        add_product(miss, y.R, -np.linalg.inv(N))
        x.project(miss)
        return y, solution.iterations, layout.norm(miss) / x.error

    def _merit(self, x: Iterate) -> float:
        return (x.error if self.retract else x.residual) or math.ulp(0.0)

    def _solve(self, system: Bordered, b: Array, eta: float) -> Solution:
        """The inner solve. If GMRES stagnates and there is an adjoint, LSQR goes on from there."""
        run, x = self.run, system.x
        if run.options.inner == "lsqr":
            return self._lsqr(system, b, eta)
        blocks = BASIS_ENTRIES // (int(x.layout.counts.max()) * x.k)
        first = (gmres if run.options.inner == "gmres" else ksp_solve)(
            system.derivative,
            b,
            system.inner,
            rtol=eta,
            restart=run.options.restart or min(max(blocks, 20), 400),
            max_iter=MAX_INNER,
            M=system.precondition if self.retract else None,
            poll=run.poll,
        )
        if first.converged or not x.has_adjoint:
            return first
        left = b - system.derivative(first.x)
        rest = self._lsqr(system, left, eta * system.inner.norm(b) / system.inner.norm(left))
        return Solution(first.x + rest.x, first.iterations + rest.iterations, rest.converged)

    def _lsqr(self, system: Bordered, b: Array, eta: float) -> Solution:
        M = system.precondition if self.retract else np.asarray
        Mt = system.precondition_adjoint if self.retract else np.asarray
        solution = lsqr(
            lambda pair: system.derivative(M(pair)),
            lambda pair: Mt(system.adjoint(pair)),
            b,
            system.inner,
            rtol=eta,
            max_iter=MAX_INNER,
            poll=self.run.poll,
        )
        return Solution(M(solution.x), solution.iterations, solution.converged)


def _admissible(x: Iterate) -> bool:
    return not x.problem.line_search or math.isfinite(x.energy or 0.0)
