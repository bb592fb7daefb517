"""Solve ks3d on grids 6 to 20 for k = 1 to 12, and check every verdict with SciPy alone."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.fft import dstn
from scipy.sparse.linalg import LinearOperator, eigsh

import parnepv
from parnepv.runtime.parallel import Array


def independent(m: int, V: Array) -> tuple[float, float, float]:
    """The residual, the gap and the curvature at V, by FFTs and unpreconditioned Lanczos."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(m, m))
    w = 2 - 2 * np.cos(np.arange(1, m + 1) * np.pi / (m + 1))

    def poisson(b: Array) -> Array:
        modes = dstn(b.reshape(m, m, m), 1, norm="ortho") / (w[:, None, None] + w[:, None] + w)
        return dstn(modes, 1, norm="ortho").ravel()

    rho = (V * V).sum(axis=1)
    H = (sp.kronsum(sp.kronsum(line, line), line) + sp.diags(poisson(rho) - np.cbrt(rho))).tocsr()
    Lambda = V.T @ (H @ V)

    def hessian(E: Array) -> Array:
        delta = 2 * (V * E).sum(axis=1)
        return H @ E - E @ Lambda + (poisson(delta) - delta / np.cbrt(rho) ** 2 / 3)[:, None] * V

    def lowest(A: Callable[[Array], Array], columns: int) -> float:
        def apply(x: Array) -> Array:
            X = x.reshape(-1, columns)
            inside = V @ (V.T @ X)
            Y = A(X - inside)
            return Y - V @ (V.T @ Y) + 12 * inside + X

        size = len(V) * columns
        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator((size, size), apply, dtype=float)
        return eigsh(operator, 1, which="SA", v0=start, ncv=50, tol=1e-8)[0][0] - 1

    gap = lowest(lambda X: H @ X, 1) - np.linalg.eigvalsh(Lambda)[-1]
    return np.linalg.norm(H @ V - V @ Lambda), gap, lowest(hessian, V.shape[1])


def main() -> int:
    counts: Counter[str] = Counter()
    for m in range(6, 21):
        for k in range(1, 13):
            result = parnepv.solve(parnepv.models.KohnSham3D(m, k))
            residual, gap, curvature = independent(m, result.gather())
            ours = np.array([result.gap, result.curvature], dtype=float)
            agrees = np.allclose(ours, [gap, curvature], rtol=0.05, atol=1e-9)
            agrees &= residual <= 2 * result.tol and result.stable == (curvature > -1e-9)
            counts[result.message + ", with a negative gap" * bool(gap < 0)] += 1
            counts["contradicted"] += not agrees
            if not agrees:
                print(f"grid {m}, k = {k}: {ours} against {gap, curvature}", flush=True)
    print(*(f"{count:4d}  {name}" for name, count in counts.items()), sep="\n")
    return int(counts["contradicted"] > 0)


if __name__ == "__main__":
    sys.exit(main())
