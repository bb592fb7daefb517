"""Atoms that attract each other in a double well. They would rather all sit on one side."""

import numpy as np
import scipy.sparse as sp

import parnepv

n = 500
x, h = np.linspace(-5, 5, n, retstep=True)
kinetic = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / (2 * h**2)
A = kinetic + sp.diags((x**2 - 4) ** 2 / 8)


def H(V):
    density = (V**2).sum(axis=1) / h
    return A - sp.diags(0.3 * density)


problem = parnepv.Problem.from_function(H, n, k=1)

if __name__ == "__main__":
    even = np.exp(-(x**2))[:, None]
    for method in ("newton", "auto"):
        result = parnepv.solve(problem, method=method, initial=even, out=f"out/{method}")
        left = (result.gather()[x < 0] ** 2).sum()
        if problem.comm.rank == 0:
            print(f"{method}: {result.message}")
            print(f"  curvature {result.curvature:.3f}, fuller well {max(left, 1 - left):.0%}")
