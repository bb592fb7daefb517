"""Unrestricted Hartree–Fock for a line of hydrogen atoms, in a basis of s-type Gaussians.

The two spins are the parts of V, and the overlap matrix is its mass. Stretched H₂ starts with both
spins in one orbital. That is a saddle, which the solver leaves for one electron on each atom.
"""

import numpy as np
from scipy.special import hyp1f1

import parnepv

EXPONENTS = 0.08 * 3.2 ** np.arange(6)


def boys(t):
    return hyp1f1(0.5, 1.5, -t)


def integrals(nuclei):
    """The overlap, the one-electron Hamiltonian and the repulsion (ij|kl), in atomic units."""
    a, centres = np.tile(EXPONENTS, len(nuclei)), np.repeat(nuclei, len(EXPONENTS))
    p = a[:, None] + a
    reduced, squares = np.outer(a, a) / p, (centres[:, None] - centres) ** 2
    P = ((a * centres)[:, None] + a * centres) / p
    S = (np.pi / p) ** 1.5 * np.exp(-reduced * squares)
    attraction = sum(2 * np.sqrt(p / np.pi) * boys(p * (P - z) ** 2) for z in nuclei)
    q = np.multiply.outer(p, p) / np.add.outer(p, p)
    coulomb = 2 * np.sqrt(q / np.pi) * boys(q * np.subtract.outer(P, P) ** 2)
    kinetic = reduced * (3 - 2 * reduced * squares)
    return S, S * (kinetic - attraction), np.multiply.outer(S, S) * coulomb


def hydrogen(nuclei, up, down):
    S, h, repulsion = integrals(np.array(nuclei, dtype=float))
    of_nuclei = sum(1 / abs(y - z) for i, y in enumerate(nuclei) for z in nuclei[:i])

    def fock(V):
        D = [C @ C.T for C in V]
        J = np.einsum("ijkl,kl", repulsion, D[0] + D[1])
        return [h + J - np.einsum("ikjl,kl", repulsion, each) for each in D]

    def energy(V):
        return of_nuclei + sum(
            np.sum(C * ((h + F) @ C)) / 2 for C, F in zip(V, fock(V), strict=True)
        )

    return parnepv.Problem.from_function(fock, len(S), k=(up, down), mass=S, energy=energy)


if __name__ == "__main__":
    problem = hydrogen([0.0, 10.0], up=1, down=1)
    result = parnepv.solve(problem, initial=[np.ones(problem.n), np.ones(problem.n)])
    if problem.comm.rank == 0:
        print(f"{result.message}: {result.energy:.3f} Hartree")
