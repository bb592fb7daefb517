"""A parallel solver for eigenvector-dependent nonlinear eigenvalue problems."""
