"""``--out`` and ``--plot``; docs/formats.md describes the files."""

from __future__ import annotations

import io
import json
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..io.checksums import rows_checksum
from ..linalg.blocks import Layout
from ..options import Options
from ..result import Result
from ..runtime.backend import logged
from ..runtime.parallel import Comm
from . import plots
from .writing import from_root, require_writable, rows_at, staged, write

# Format 2 differs only in that V is complex, so that a real result is still of format 1.
FORMATS = {False: (1, "<f8"), True: (2, "<c16")}


def prepare_outputs(comm: Comm, options: Options) -> None:
    if options.out is not None:
        for name in ("V.npy", "result.json"):
            require_writable(comm, Path(options.out, name), make_folder=True)
    if options.plot is not None:
        plots.prepare(comm, Path(options.plot))


def write_outputs(result: Result, options: Options) -> None:
    layout = result._layout
    if options.out is not None:
        write_result(layout, result, Path(options.out))
    if options.plot is not None:
        plots.draw(layout.comm, Path(options.plot), lambda figure: plots.history(figure, result))


def to_json(record: dict[str, Any]) -> str:
    return json.dumps(record, allow_nan=False, indent=1)


@logged("Write")
def write_result(layout: Layout, result: Result, folder: Path) -> None:
    """Both files are complete on disk before either replaces an older one."""
    comm, header = layout.comm, io.BytesIO()
    version, kind = FORMATS[layout.is_complex]
    description = {"descr": kind, "fortran_order": False, "shape": (result.n, result.k)}
    np.lib.format.write_array_header_1_0(header, description)
    V = chain(from_root(comm, header.getvalue()), rows_at(layout, result.local, header.tell()))
    stamp = {"format_version": version, "V_checksum": rows_checksum(layout, result.local)}
    text = to_json(result.as_dict() | stamp) + "\n"
    with staged(comm, folder / "result.json", from_root(comm, text.encode())):
        write(comm, folder / "V.npy", V)
