"""Finite elements on a line, with their boundaries imposed in the usual ways."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def bar(n, length=1.0):
    """The stiffness and the mass of linear elements with free ends."""
    h, ends = length / (n - 1), np.r_[0.5, np.ones(n - 2), 0.5]
    J = sp.diags([1.0, 1.0], [-1, 1], (n, n))
    return ((sp.diags(2 * ends) - J) / h).tocsr(), ((sp.diags(4 * ends) + J) * h / 6).tocsr()


def held(n, how):
    """The bar with both ends fixed: by a penalty, or by rows with these diagonals in K and M."""
    K, M = bar(n)
    ends = sp.diags(np.r_[1.0, np.zeros(n - 2), 1.0])
    if not isinstance(how, tuple):
        return (K + how * ends).tocsr(), M
    inner = sp.identity(n) - ends
    return tuple((inner @ A @ inner + d * ends).tocsr() for A, d in zip((K, M), how, strict=True))


def held_eigenvalues(n):
    return scipy.linalg.eigvalsh(*(A.toarray()[1:-1, 1:-1] for A in bar(n)))


def cantilever(elements, length, stiffness, density):
    """Hermite elements. The lowest eigenvalue is 1.8751⁴ stiffness / (density length⁴)."""
    h = length / elements
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    units, (K, M) = np.outer([1, h, 1, h], [1, h, 1, h]), np.zeros((2, *2 * [2 * elements + 2]))
    for e in range(0, 2 * elements, 2):
        K[e : e + 4, e : e + 4] += stiffness / h**3 * k * units
        M[e : e + 4, e : e + 4] += density * h / 420 * m * units
    return sp.csr_matrix(K[2:, 2:]), sp.csr_matrix(M[2:, 2:])


class Cloud:
    """A condensate in a harmonic trap. Its functions normalise V, so that they suit a G too."""

    def __init__(self, n, beta):
        K, M = (A[1:-1, 1:-1] for A in bar(n + 2, 40.0))
        h, self.n, self.M = 40 / (n + 1), n, M
        self.A, self.g = K / 2 + sp.diags(h * (h * np.arange(1, n + 1) - 20) ** 2 / 2), beta * h

    def unit(self, V):
        return V[:, 0] / np.sqrt(V[:, 0] @ (self.M @ V[:, 0]))

    def H(self, V):
        return self.A + sp.diags(self.g * self.unit(V) ** 2)

    def derivative(self, V, E):
        u, e = self.unit(V), E[:, 0] / np.sqrt(V[:, 0] @ (self.M @ V[:, 0]))
        return (2 * self.g * u * (e - u * (u @ (self.M @ e))))[:, None] * V

    def energy(self, V):
        u = self.unit(V)
        return u @ (self.A @ u) + self.g / 2 * np.sum(u**4)


def nodes(V):
    u = V[:, 0]
    return np.count_nonzero(np.diff(np.sign(u[np.abs(u) > 1e-4 * np.abs(u).max()])))
