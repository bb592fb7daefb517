"""A condensate on an L-shaped domain, in scikit-fem's linear elements.

It minimises ½ ∫|∇u|² + β/4 ∫u⁴ with ∫u² = 1, so that H(u) = K + β M[u²] and H(u) u = μ M u.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models import laplace, mass

import parnepv


class LShape:
    """The boundary rows are removed. Q takes the rest to the values at the quadrature points."""

    def __init__(self, level=5, beta=100.0):
        mesh = skfem.MeshTri.init_lshaped().refined(level)
        basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)
        inner = basis.complement_dofs(basis.get_dofs())
        self.K, self.M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
        values = np.array([function[0] for function in basis.basis])
        points = np.broadcast_to(np.arange(basis.dx.size).reshape(basis.dx.shape), values.shape)
        dofs = np.broadcast_to(basis.element_dofs[:, :, None], values.shape)
        self.Q = sp.csr_matrix((values.ravel(), (points.ravel(), dofs.ravel())))[:, inner]
        self.Qt, self.weights = self.Q.T.tocsr(), beta * basis.dx.reshape(-1, 1)

    def H(self, V):
        return self.K + self.Qt @ (sp.diags((self.weights * (self.Q @ V) ** 2).ravel()) @ self.Q)

    def derivative(self, V, E):
        return self.Qt @ (2 * self.weights * (self.Q @ V) ** 2 * (self.Q @ E))

    def energy(self, V):
        return np.sum(V * (self.K @ V)) / 2 + np.sum(self.weights * np.square(self.Q @ V) ** 2) / 4

    def problem(self):
        return parnepv.Problem.from_function(
            self.H, self.K.shape[0], 1, mass=self.M, derivative=self.derivative, energy=self.energy
        )


if __name__ == "__main__":
    problem = LShape().problem()
    result = parnepv.solve(problem)
    if problem.comm.rank == 0:
        print(f"{result.message}: energy {result.energy:.10f}")
