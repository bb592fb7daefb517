"""The paper's 1D model, distributed and matrix-free: no rank holds a matrix or a whole column."""

import numpy as np

import parnepv


class Chain(parnepv.Problem):
    """H(V) = L + gamma Diag(L⁻¹ρ), with L = tridiag(−1, 2, −1) and ρ = diag(VVᵀ)."""

    def __init__(self, n=10, k=2, gamma=0.9, comm=None):
        super().__init__(n, k, comm=comm)
        self.gamma = gamma
        self.i = np.arange(self.rows.start, self.rows.stop) + 1.0

    def evaluate(self, V):
        return ChainAt(self, V)

    def laplacian(self, X):
        """L X for this rank's rows, with one row from each neighbour. A rank may have none."""
        rank, zero = self.comm.rank, np.zeros((1, X.shape[1]))
        ends = self.comm.allgather((X[:1], X[-1:]))
        below = np.vstack([zero] + [last for _, last in ends[:rank]])[-1:]
        above = np.vstack([first for first, _ in ends[rank + 1 :]] + [zero])[:1]
        padded = np.vstack([below, X, above])
        return 2 * X - padded[:-2] - padded[2:]

    def poisson(self, b):
        """L⁻¹b, by running sums."""
        i, j = self.i, self.n + 1 - self.i
        sums = np.array(self.comm.allgather((i @ b, j @ b)))
        left = sums[: self.comm.rank, 0].sum() + np.cumsum(i * b)
        right = sums[self.comm.rank :, 1].sum() - np.cumsum(j * b)
        return (j * left + i * right) / (self.n + 1)


class ChainAt(parnepv.Evaluation):
    """All that depends on V alone is computed once, here."""

    def __init__(self, chain, V):
        self.chain = chain
        self.potential = chain.gamma * chain.poisson((V.local**2).sum(axis=1))

    def apply(self, X, Y):
        Y.local[:] = self.chain.laplacian(X.local) + self.potential[:, None] * X.local


if __name__ == "__main__":
    problem = Chain()
    result = parnepv.solve(problem)
    if problem.comm.rank == 0:
        print(result.message, result.eigenvalues)
