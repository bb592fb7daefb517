"""The checkpoint of a relaxation: its moves so far, and a folder for the current geometry's solve.

docs/formats.md describes it.
"""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..io.source import FilePath
from ..problem import Problem
from ..runtime.errors import InputError
from ..runtime.parallel import agreed
from . import checkpoints
from .writing import from_root, require_writable, write

NAME = "relaxation.json"
FORMAT_VERSION = 1
Moves = list[dict[str, Any]]


class Journal:
    """With no folder, it keeps nothing. ``problem`` is the first geometry's."""

    def __init__(self, folder: FilePath | None, problem: Problem) -> None:
        self.comm, self.path = problem.comm, None if folder is None else Path(folder, NAME)
        self._problem = {} if folder is None else checkpoints.fingerprint(problem)

    def folder_of(self, geometry: int) -> Path | None:
        return None if self.path is None else self.path.with_name(f"geometry-{geometry}")

    def read(self) -> Moves:
        path = self.path
        if path is None:
            return []
        moves = agreed(self.comm, lambda: self._read(path))
        require_writable(self.comm, path, make_folder=True)
        return moves

    def _read(self, path: Path) -> Moves:
        def refusal(cause: str) -> InputError:
            return InputError(f"the checkpoint {path} {cause}; remove it, or use another folder")

        try:
            stored = json.loads(path.read_bytes())
            version, content = stored["format_version"], stored["content"]
            is_later, is_whole = version > FORMAT_VERSION, stored["sha256"] == _digest(content)
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError):
            raise refusal("is damaged: it is truncated, or no relaxation's") from None
        if is_later:
            raise refusal(f"has format version {version}, of a later parnepv")
        if not is_whole:
            raise refusal("is damaged: it fails its checksum")
        if difference := checkpoints.difference(content["problem"], self._problem):
            raise refusal(f"is of a different problem: {difference}")
        return content["moves"]

    def write(self, moves: Moves) -> None:
        """Record the moves, and only then drop the solve of the geometry that was just left."""
        left = self.folder_of(len(moves))
        if self.path is None or left is None:
            return
        content = {"problem": self._problem, "moves": moves}
        record = {"format_version": FORMAT_VERSION, "sha256": _digest(content), "content": content}
        write(self.comm, self.path, from_root(self.comm, json.dumps(record).encode()))
        if self.comm.rank == 0:
            with suppress(OSError):
                (left / checkpoints.NAME).unlink()
                left.rmdir()


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
