"""The exceptions that parnepv raises. Importing them starts no MPI."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """An argument, a file or a problem that cannot be used; the message names the cause."""


class InstallationError(RuntimeError):
    """PETSc, SLEPc or MPI is missing or unsuitable; the message says what to do."""

    of_this_rank = False  # whether the other ranks cannot know of it


class NotFiniteError(InputError):
    """NaN or infinity appeared. After the first step, ``result`` holds the best iterate."""

    result: Any = None
