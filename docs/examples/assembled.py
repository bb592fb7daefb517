"""A ring with local attraction, as an assembled PETSc matrix with a derivative and an energy."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import parnepv


class Ring(parnepv.Problem):
    """H(V) = L − g Diag(ρ), with the Laplacian L of a cycle. A bump may sit anywhere on it."""

    def __init__(self, n=600, g=0.05, comm=MPI.COMM_WORLD):
        super().__init__(n, 1, comm=comm)
        self.g = g
        sizes = (self.rows.stop - self.rows.start, n)
        self.L = PETSc.Mat().createAIJ((sizes, sizes), nnz=(3, 2), comm=comm)
        for i in range(self.rows.start, self.rows.stop):
            self.L.setValues(i, [(i - 1) % n, i, (i + 1) % n], [-1.0, 2.0, -1.0])
        self.L.assemble()

    def evaluate(self, V):
        return RingAt(self, V)


class RingAt(parnepv.Evaluation):
    def __init__(self, ring, V):
        self.ring, self.V, self.rho = ring, V, (V.local**2).sum(axis=1)
        H = ring.L.copy()
        diagonal = H.getDiagonal()
        diagonal.array[:] -= ring.g * self.rho
        H.setDiagonal(diagonal)
        super().__init__(H)

    def derivative(self, E, Y):
        change = 2 * (self.V.local * E.local).sum(axis=1)
        Y.local[:] = -self.ring.g * change[:, None] * self.V.local

    def energy(self):
        trace = np.trace(self.V.matProject(self.ring.L, self.V).getDenseArray())
        return trace / 2 - self.ring.g / 4 * self.ring.comm.allreduce(self.rho @ self.rho)


if __name__ == "__main__":
    problem = Ring()
    report = parnepv.check(problem)
    result = parnepv.solve(problem)
    if problem.comm.rank == 0:
        print(report, result.message, sep="\n")
