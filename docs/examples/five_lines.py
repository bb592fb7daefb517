"""The paper's 1D model, given as H(V) alone."""

import numpy as np

import parnepv

L = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)


def H(V):
    return L + 0.9 * np.diag(np.linalg.solve(L, (V * V).sum(axis=1)))


problem = parnepv.Problem.from_function(H, n=10, k=2)

if __name__ == "__main__":
    result = parnepv.solve(problem)
    if problem.comm.rank == 0:
        print(result.message, result.eigenvalues)
