"""Atoms that attract each other in a double well. They would rather all sit on one side."""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import parnepv

n = 500
x, h = np.linspace(-5, 5, n, retstep=True)
kinetic = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / (2 * h**2)
wells = sp.diags((x**2 - 4) ** 2 / 8)


def H(V):
    density = (V**2).sum(axis=1) / h
    return kinetic + wells - sp.diags(0.3 * density)


problem = parnepv.Problem.from_function(H, n, k=1)

if __name__ == "__main__":
    figure = Figure(figsize=(6, 3.2), layout="tight")
    axes = figure.add_subplot(xlabel="x", ylabel="density")
    even = np.exp(-(x**2))[:, None]
    for method in ("newton", "auto"):
        result = parnepv.solve(problem, method=method, initial=even)
        V = result.gather()
        if problem.comm.rank == 0:
            print(f"{method}: {result.message}; curvature {result.curvature:.2f}")
            axes.plot(x, V**2 / h, label=f"{method}: {'minimum' if result.stable else 'saddle'}")
    if problem.comm.rank == 0:
        axes.legend()
        figure.savefig("double_well.png")
