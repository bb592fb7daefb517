"""Norm-conserving pseudopotentials: the file formats, a folder of files, and the built-in table."""
