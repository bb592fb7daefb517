"""Seeded random problems given as H alone, and dense checks that share no code with parnepv."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

KINDS = ("density", "coupled", "exchange", "skewed", "twisted")


@dataclass
class Case:
    kind: str
    n: int
    k: int
    which: str
    scale: float
    H: object


def sym(M):
    return (M + M.T) / 2


def random_case(seed):
    """The last two kinds have an unsymmetric linearisation, and so no energy."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], int(rng.integers(5, 50))
    k = int(rng.integers(1, min(6, n // 2) + 1))
    strength, scale = 10 ** rng.uniform(-0.5, 1.3), 10 ** rng.uniform(-6, 6)
    sign = rng.choice([1, -1])
    A = sym(rng.standard_normal((n, n))) / np.sqrt(n)
    M = rng.standard_normal((n, n)) / np.sqrt(n)
    C, D = (sym(M) for M in rng.standard_normal((2, n, n)) / np.sqrt(n))

    def nonlinear(V):
        P = V @ V.T
        rho = np.diag(P)
        return {
            "density": lambda: np.diag(rho),
            "coupled": lambda: np.diag(M @ (M.T @ rho)),
            "exchange": lambda: C @ P @ C / 2 + np.diag(np.sqrt(rho + 0.1)) / 2,
            "skewed": lambda: np.diag(rho + 0.7 * M @ rho),
            "twisted": lambda: np.diag(rho) + np.tanh(np.sum(C * P)) * D / 4,
        }[kind]()

    which = "smallest" if sign > 0 else "largest"
    return Case(kind, n, k, which, scale, lambda V: sign * scale * (A + strength * nonlinear(V)))


def plain_scf_converges(case, steps=500):
    sign = 1 if case.which == "smallest" else -1
    V = np.eye(case.n, case.k)
    for _ in range(steps):
        V = np.linalg.eigh(sign * case.H(V))[1][:, : case.k]
        if dense_residual(case.H, V) < 1e-10 * case.scale:
            return True
    return False


def dense_residual(H, V):
    HV = H(V) @ V
    return np.linalg.norm(HV - V @ (V.T @ HV))


def dense_gap(H, V, which="smallest"):
    A, outside = H(V) * (1 if which == "smallest" else -1), scipy.linalg.null_space(V.T)
    return np.linalg.eigvalsh(outside.T @ A @ outside)[0] - np.linalg.eigvalsh(V.T @ A @ V)[-1]


def dense_jacobian(H, V, which="smallest", h=1e-5):
    """The matrix of 𝒥 in an orthonormal basis of the blocks orthogonal to V."""
    outside, k = scipy.linalg.null_space(V.T), V.shape[1]
    A = H(V)
    columns = []
    for unit in np.eye(outside.shape[1] * k):
        E = outside @ unit.reshape(-1, k)
        image = A @ E - E @ (V.T @ A @ V) + (H(V + h * E) - H(V - h * E)) @ V / (2 * h)
        columns.append((outside.T @ image).ravel())
    return np.array(columns).T * (1 if which == "smallest" else -1)


def line(m):
    return 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1)


def cycle(m):
    return 2 * np.eye(m) - np.roll(np.eye(m), 1, 0) - np.roll(np.eye(m), -1, 0)


def cube_laplacian(m):
    T = scipy.sparse.csr_matrix(line(m))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(T, T), T).tocsr()


def density(V):
    return (V * V).sum(axis=1)


def ks1d(gamma, n=10):
    L = line(n)
    return lambda V: L + gamma * np.diag(np.linalg.solve(L, density(V)))


def ks3d(m):
    L = cube_laplacian(m).toarray()
    inverse = np.linalg.inv(L)
    return lambda V: L + np.diag(inverse @ density(V) - np.cbrt(density(V)))


def sine_products(m, modes):
    sines = np.sin(np.outer(np.arange(4), np.arange(1, m + 1)) * np.pi / (m + 1))
    return np.array([np.einsum("i,j,k", *sines[list(mode)]).ravel() for mode in modes]).T


@dataclass
class MassCase:
    """A problem with a mass matrix M = LLᵀ, and the plain one that it is in the variables LᵀV."""

    plain: Case
    L: np.ndarray
    condition: float

    @property
    def M(self):
        return sym(self.L @ self.L.T)

    def H(self, V):
        return sym(self.L @ self.plain.H(self.L.T @ V) @ self.L.T)


def mass_case(seed):
    """Condition numbers up to 1e10, and rows scaled over twelve decades on top of that."""
    plain, rng = random_case(5 * seed + seed % 3), np.random.default_rng([seed, 1])
    condition, n = 10 ** (10 * (seed % 20) / 19), plain.n
    U, W = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    spectrum = np.geomspace(1, condition**-0.5, n)
    return MassCase(plain, 10 ** rng.uniform(-6, 6, (n, 1)) * (U * spectrum) @ W, condition)
