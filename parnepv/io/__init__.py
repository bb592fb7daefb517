"""Files in: matrices, fields, tables, structures and pseudopotentials."""
