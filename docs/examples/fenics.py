"""A condensate in the unit square, in DOLFINx's quadratic elements, on any number of ranks.

Dirichlet rows keep a 1 on the diagonal of H, and get no mass. With DOLFINx's default of 1 in both
matrices, each would be an eigenvector of the eigenvalue 1.
"""

from mpi4py import MPI

# isort: split
import dolfinx
import dolfinx.fem.petsc
import ufl

import parnepv


class Condensate(parnepv.Problem):
    """It minimises ½ ∫|∇u|² + β/4 ∫u⁴ with ∫u² = 1."""

    def __init__(self, cells=24, beta=100.0, comm=MPI.COMM_WORLD):
        mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
        mesh.topology.create_connectivity(1, 2)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        dofs = dolfinx.fem.locate_dofs_topological(space, 1, facets)
        self.wall = dolfinx.fem.dirichletbc(0.0, dofs, space)
        self.u = u = dolfinx.fem.Function(space)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        stiffness = ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx
        repulsion = beta * u**2 * trial * test * ufl.dx
        self.H = dolfinx.fem.form(stiffness + repulsion)
        self.kernel = dolfinx.fem.form(2 * repulsion)
        M = self.assemble(dolfinx.fem.form(trial * test * ufl.dx), on_wall=0.0)
        super().__init__(M.getSize()[0], 1, mass=M, comm=comm)

    def assemble(self, form, on_wall):
        A = dolfinx.fem.petsc.assemble_matrix(form, [self.wall], on_wall)
        A.assemble()
        return A

    def evaluate(self, V):
        self.u.x.array[: len(V.local)] = V.local[:, 0]
        self.u.x.scatter_forward()
        return CondensateAt(V, self.assemble(self.H, 1.0), self.assemble(self.kernel, 0.0))


class CondensateAt(parnepv.Evaluation):
    def __init__(self, V, H, kernel):
        super().__init__(H)
        self.V, self.kernel = V, kernel

    def derivative(self, E, Y):
        E.matMult(self.kernel, Y)

    def energy(self):
        H, kernel = (self.V.matProject(A, self.V)[0, 0] for A in (self.H, self.kernel))
        return H / 2 - kernel / 8


if __name__ == "__main__":
    problem = Condensate()
    result = parnepv.solve(problem)
    if problem.comm.rank == 0:
        print(f"{result.message}: energy {result.energy:.10f}")
