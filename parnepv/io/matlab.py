"""MATLAB's ``.mat`` files, through SciPy. ``FILE:NAME`` picks a variable or a struct's field."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .foreign import refuse_as_text
from .source import FileFault, FilePath, first_bytes, quote

_VARIABLE = re.compile(r"(.+):([A-Za-z][\w.]*)", re.DOTALL)
_SMALL_TYPES = b"\0\0\0\0", b"\2\0\0\0"  # how version 4 begins, for a full and a sparse matrix


def split_variable(path: FilePath) -> tuple[FilePath, str | None]:
    """The file and the variable. A file whose own name has a colon comes first."""
    named = _VARIABLE.fullmatch(os.fspath(path))
    return (named[1], named[2]) if named and not os.path.exists(path) else (path, None)


def is_matlab(path: FilePath) -> bool:
    file, variable = split_variable(path)
    head = first_bytes(file)
    found = head.startswith(b"MATLAB") or (
        head.startswith(_SMALL_TYPES) and os.fspath(file).lower().endswith(".mat")
    )
    if variable is not None and not found:
        raise FileFault(f"only a MATLAB file has variables to pick, such as {quote(variable)}")
    return found


def read_variable(path: FilePath) -> Any:
    """A real array or sparse matrix: the one that is named, or else the only one there is."""
    from scipy.io import loadmat

    file, name = split_variable(path)
    if (head := first_bytes(file)).startswith(b"MATLAB 7.3"):
        refuse_as_text(head)
    try:
        with open(file, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(stream)
    except MemoryError:
        raise
    except Exception as error:  # SciPy's reader fails in many ways
        raise FileFault(f"the MATLAB file is truncated or damaged ({error})") from None
    own = [pair for pair in variables.items() if not pair[0].startswith("__")]
    found = {key: value for pair in own for key, value in _numeric(*pair)}
    arrays = [key for key, value in found.items() if max(value.shape) > 1]
    if name is None and len(arrays) == 1:
        name = arrays[0]
    if name not in found:
        if not arrays:
            raise FileFault("holds no numeric array")
        lack = "" if name is None else f"has no numeric variable {quote(name)}; it "
        raise FileFault(
            f"{lack}holds {', '.join(arrays)}: pick one, as in {os.fspath(file)}:{arrays[0]}"
        )
    if found[name].dtype.kind == "c":
        raise FileFault("the values are complex; only a start may be, and only in a .npy file")
    return found[name]


def _numeric(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())
