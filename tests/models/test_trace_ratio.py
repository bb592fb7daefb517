import numpy as np
import pytest
import scipy.sparse as sp
from expected import LUND_RATIO, TRACE_RATIO, A, B, D
from families import sym

from parnepv import InputError, check, solve
from parnepv.models import TraceRatio

pytestmark = pytest.mark.ranks


def objective(V, A, B, D, alpha):
    a, b = np.sum(V * (A @ V)), np.sum(V * (B @ V))
    return (1 - alpha) * a / b + alpha * np.sum(V * D) / np.sqrt(b)


@pytest.mark.parametrize("alpha", TRACE_RATIO)
def test_the_papers_example(alpha):
    result = solve(TraceRatio(A, B, D, k=2, alpha=alpha))
    assert result.stable
    assert result.energy == pytest.approx(TRACE_RATIO[alpha], abs=1e-10)
    assert objective(result.gather(), A, B, D, alpha) == pytest.approx(result.energy, abs=1e-13)


def test_a_level_shift_rescues_scf():
    problem = TraceRatio(A, B, D, k=2, alpha=0.5)
    assert not solve(problem, method="scf").converged
    assert solve(problem, method="scf", level_shift=4.5).energy == pytest.approx(TRACE_RATIO[0.5])


@pytest.mark.parametrize("alpha, rank", [(0.0, 3), (0.4, 3), (1.0, 3), (0.4, 1)])
def test_the_aligned_derivative_and_its_adjoint(alpha, rank):
    rng = np.random.default_rng(0)
    M, N = rng.standard_normal((2, 9, 9))
    D = rng.standard_normal((9, rank)) @ rng.standard_normal((rank, 3))
    report = check(TraceRatio(sym(M), N @ N.T + np.eye(9), D, k=3, alpha=alpha))
    assert len(report.findings) == 6
    assert max(finding.error for finding in report.findings) < 1e-6


@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_large_sparse_matrices(alpha):
    n, rng = 1500, np.random.default_rng(1)
    A = sp.diags([np.ones(n - 1), 5 * rng.standard_normal(n), np.ones(n - 1)], [-1, 0, 1])
    B = sp.diags([np.ones(n - 1), 3 + rng.random(n), np.ones(n - 1)], [-1, 0, 1])
    D = rng.standard_normal((n, 3)) / 10
    result = solve(TraceRatio(A, B, D if alpha else None, k=3, alpha=alpha))
    assert result.stable
    assert objective(result.gather(), A, B, D, alpha) == pytest.approx(result.energy)
    if alpha == 0:  # the maximum is the root of the sum of the top eigenvalues of A − f B
        top = np.linalg.eigvalsh((A - result.energy * B).toarray())[-3:]
        assert top.sum() == pytest.approx(0, abs=1e-11)


def test_lund(data):
    problem = TraceRatio(data / "matrices/LUNDA.mtx", data / "matrices/lund_b.mtx", k=3)
    assert solve(problem).energy == pytest.approx(LUND_RATIO, rel=1e-10)


@pytest.mark.parametrize(
    "matrices, alpha, cause",
    [
        ((A, B), 0.5, "needs the matrix D"),
        ((A, B, D), 1.5, "alpha must be from 0 to 1"),
        ((A, B, D.T), 0.5, "D has shape"),
        ((A, np.eye(4)), 0, "B has shape"),
        ((np.triu(A), B), 0, "A is not symmetric"),
        ((B, A), 0, "B is not positive definite"),
    ],
)
def test_bad_input_is_named(matrices, alpha, cause):
    with pytest.raises(InputError, match=cause):
        TraceRatio(*matrices, k=2, alpha=alpha)
