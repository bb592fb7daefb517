"""A condensate of two components in a harmonic trap, which mix or separate as their couplings say.

Component a has the share N[a] of the atoms, and feels Σ_b g[a, b] N[b] |ψ_b|². Unequal shares give
the parts unequal weights in the energy, which parnepv finds by itself.
"""

import numpy as np
import scipy.sparse as sp

import parnepv


def mixture(g, shares=(1.0, 1.0), n=200, box=20.0):
    h, g, shares = box / (n + 1), np.array(g), np.array(shares)
    x = h * np.arange(1, n + 1) - box / 2
    A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / (2 * h * h) + sp.diags(x * x / 2)

    def densities(V):
        return np.array([N * v[:, 0] ** 2 / h for N, v in zip(shares, V, strict=True)])

    def H(V):
        return [A + sp.diags(field) for field in g @ densities(V)]

    def energy(V):
        linear = sum(N * np.sum(v * (A @ v)) for N, v in zip(shares, V, strict=True))
        return linear + h / 2 * np.sum(densities(V) * (g @ densities(V)))

    return parnepv.Problem.from_function(H, n, k=(1, 1), energy=energy)


if __name__ == "__main__":
    for across in (50, 150):
        problem = mixture([[100, across], [across, 100]], shares=(0.7, 0.3))
        result = parnepv.solve(problem)
        overlap = np.abs(result.gather()).prod(axis=1).sum()
        if problem.comm.rank == 0:
            print(f"coupling {across}: {result.message}, with an overlap of {overlap:.2f}")
