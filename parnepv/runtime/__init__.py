"""Starting MPI and PETSc, agreed decisions, errors, signals and limits."""
