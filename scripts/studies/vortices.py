"""A vortex lattice, against preconditioned nonlinear CG (Antoine, Levitt and Tang, 2017)."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from scipy import fft
from verdicts import verdict

from parnepv import models, solve
from parnepv.runtime.parallel import Array

STARTS = 8
MAX_ITER = 40_000
SHIFT = 3.0  # of the peer's preconditioner: the best of a scan
TOLERANCES = 1e-6, 1e-9


class Peer:
    """It has parnepv's own product with the linear part of H, and makes one at each iteration."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.grid = problem, problem.grid
        self.X, self.Y = problem.layout.block(1), problem.layout.block(1)
        self.coupling = problem.beta * problem.to_density
        waves = [
            2 * np.pi * fft.fftfreq(m, h)
            for m, h in zip(self.grid.shape, self.grid.spacing, strict=True)
        ]
        self.kinetic = ((waves[0][:, None] ** 2 + waves[1] ** 2) / 2).astype(np.float32)

    def linear(self, x: Array) -> Array:
        self.X.local[:, 0] = x
        self.problem.apply(self.problem.external, self.X, self.Y)
        return self.Y.local[:, 0].copy()

    def precondition(self, r: Array, potential: Array) -> Array:
        """The symmetric combination of the inverses of the potential and of the kinetic energy."""
        root = 1 / np.sqrt(SHIFT + potential)
        waves = fft.fft2((root * r).reshape(self.grid.shape).astype(np.complex64), overwrite_x=True)
        waves /= np.float32(SHIFT) + self.kinetic
        return root * fft.ifft2(waves, overwrite_x=True).ravel()

    def angle(
        self, v: Array, p: Array, Av: Array, Ap: Array, density: Array, slope: float
    ) -> float:
        """That of the least energy along cos θ v + sin θ p, which is known in closed form."""
        mixed, other = 2 * (v.real * p.real + v.imag * p.imag), p.real**2 + p.imag**2
        fields = np.array([density, mixed, other])
        quartic = self.coupling * fields @ fields.T
        quadratic = np.array([np.vdot(v, Av).real, 2 * np.vdot(v, Ap).real, np.vdot(p, Ap).real])
        theta = 0.0
        for _ in range(8):
            c, s = math.cos(2 * theta), math.sin(2 * theta)
            weights, rates = np.array([1 + c, s, 1 - c]) / 2, np.array([-s, c, s])
            pull = quadratic + quartic @ weights
            first = rates @ pull if theta else slope
            second = rates @ quartic @ rates + 2 * np.array([-c, -s, c]) @ pull
            step = float(np.clip(-first / abs(second), -0.2, 0.2))
            theta += step
            if abs(theta) < 1e-5 or abs(step) < 1e-3 * abs(theta):
                break
        return theta

    def solve(self, start: Array, tolerances: tuple[float, ...]) -> list[tuple[float, int, float]]:
        """The seconds, the iterations and the energy at which each tolerance is reached."""
        began = time.perf_counter()
        reached: list[tuple[float, int, float]] = []
        v = start[:, 0] / np.linalg.norm(start)
        Av, p, z_old, rz_old = self.linear(v), 0 * v, 0 * v, 1.0
        for iteration in range(1, MAX_ITER + 1):
            density = v.real**2 + v.imag**2
            repulsion = self.coupling * density
            r = Av + repulsion * v
            mu = np.vdot(v, r).real
            r -= mu * v
            if np.linalg.norm(r) <= tolerances[len(reached)] or iteration == MAX_ITER:
                reached.append(
                    (time.perf_counter() - began, iteration, mu - repulsion @ density / 2)
                )
                if len(reached) == len(tolerances) or iteration == MAX_ITER:
                    break
            z = self.precondition(r, self.problem.external + repulsion)
            rz = np.vdot(r, z).real
            p = max((rz - np.vdot(r, z_old).real) / rz_old, 0.0) * p - z
            if np.vdot(r, p).real >= 0:
                p = -z
            z_old, rz_old = z, rz
            p -= np.vdot(v, p) * v
            unit = p / np.linalg.norm(p)
            Ap = self.linear(unit)
            theta = self.angle(v, unit, Av, Ap, density, 2 * np.vdot(r, unit).real)
            v, Av = (
                math.cos(theta) * v + math.sin(theta) * unit,
                math.cos(theta) * Av + math.sin(theta) * Ap,
            )
        return reached + reached[-1:] * (len(tolerances) - len(reached))


def lattice(scale: int) -> None:
    """gpe with beta = 500 and a rotation of 0.5 on 160^2 points, from eight starts"""
    problem = models.GrossPitaevskii(2, 160 // min(scale, 2), 22, 500, rotation=0.5)
    ours: list[list[float]] = []
    theirs: list[list[float]] = []
    for seed in range(STARTS // scale):
        start = problem.start(seed)
        results = [solve(problem, initial=start, tol=tol, verify=False) for tol in TOLERANCES]
        assert all(result.converged for result in results)
        reached = Peer(problem).solve(start, TOLERANCES)
        ours.append([result.seconds for result in results])
        theirs.append([seconds for seconds, _, _ in reached])
        _, iterations, energy = reached[-1]
        print(f"  start {seed}: auto {ours[-1][-1]:.2f} s to {results[-1].energy:.6f}", end="; ")
        print(f"the peer {theirs[-1][-1]:.2f} s, {iterations} steps, to {energy:.6f}", flush=True)
    for tol, auto, peer in zip(
        TOLERANCES, np.sum(ours, axis=0), np.sum(theirs, axis=0), strict=True
    ):
        verdict(f"to {tol:g}: nonlinear CG {peer:.1f} s / auto {auto:.1f} s", peer / auto, ">=", 2)
    best = solve(problem, starts=STARTS // scale)
    print(f"  all starts, with defaults: {best.message}, {best.energy:.6f}, {best.seconds:.0f} s")
