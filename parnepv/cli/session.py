"""One command on all ranks, from building the problem to the exit status."""

from __future__ import annotations

import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TextIO

import numpy as np

from ..io.source import escape
from ..options import Options
from ..output.results import prepare_outputs, to_json, write_outputs
from ..result import Result, Step
from ..runtime import environment, sizing
from ..runtime.backend import MPI, PETSc, one_thread, petsc_message
from ..runtime.errors import InputError, InstallationError, NotFiniteError
from ..runtime.failures import guard, lack_of_memory, other_kinds
from ..runtime.native import unused_options
from . import commands, report
from .parser import flags_of

CONVERGED, FAILED, BAD_INPUT, STOPPED = range(4)
_OPTION_ERRORS = (56, 62, 63, 86)  # PETSc's unsupported, wrong, out of range and unknown type


class Session:
    def __init__(self, flags: Namespace, options: Options, output: TextIO) -> None:
        self.flags, self.output, self.comm = flags, output, MPI.COMM_WORLD
        self.quiet = getattr(flags, "quiet", False) or self.comm.rank > 0
        self.options = replace(options, callback=self._progress)
        self._heading = report.PROGRESS_HEADING + "\n"

    def run(self) -> int:
        try:
            built_in = self.flags.command != "run"  # whose NaN gets a message of its own
            with guard(self.comm), one_thread(), np.errstate(all="ignore" if built_in else None):
                status = self._dispatch()
        except Exception as error:
            status = self._crash(error)
            for line in other_kinds(error):
                status = self._complain(line, FAILED, kind="")
        sys.stderr.flush()
        PETSc.garbage_cleanup(self.comm)
        self.comm.Barrier()  # a launcher may kill the other ranks as soon as one exits
        return status

    def _crash(self, error: Exception) -> int:
        if isinstance(error, InputError | InstallationError):
            return self._complain(str(error), BAD_INPUT)
        if isinstance(error, OSError):
            return self._complain(str(error), FAILED)
        if message := lack_of_memory(error):
            return self._complain(message, BAD_INPUT)
        if (
            isinstance(error, PETSc.Error)
            and error.ierr in _OPTION_ERRORS
            and environment.petsc_arguments
        ):
            return self._complain(f"PETSc refused an option: {petsc_message(error)}", BAD_INPUT)
        if self.comm.rank == 0:
            traceback.print_exception(error)
        return FAILED

    def _dispatch(self) -> int:
        if self.flags.command == "info":
            self._show(report.environment(), report.table)
        elif self.flags.dry_run:
            self._plan()
        else:
            return self._solve()
        return CONVERGED

    def _plan(self) -> None:
        try:
            with sizing.dry_run():
                commands.prepare(self.flags, self.options, self._say)
        except sizing.Plan as plan:
            self._show(vars(plan), report.plan)

    def _solve(self) -> int:
        started = time.perf_counter()
        prepare_outputs(self.comm, self.options)
        job = commands.prepare(self.flags, self.options, self._say)
        try:
            result = job.solve(self.options, started)
        except NotFiniteError as error:
            if error.result is None:
                raise
            result = error.result
        try:
            write_outputs(result, self.options)
            job.write(result)
        finally:
            self._show(result.as_dict(), report.summary)
        self._warn_of_unused_options()
        return self._status(result)

    def _warn_of_unused_options(self) -> None:
        given = [word for word in environment.petsc_arguments or () if environment.is_option(word)]
        for name in unused_options(self.comm, given):
            flag = "-" + name.replace("_", "-")
            hint = f" (did you mean {flag}?)" if flag in flags_of(self.flags.command) else ""
            self._complain(f"nothing used the PETSc option {name}{hint}", CONVERGED, "warning: ")

    def _status(self, result: Result) -> int:
        if result.converged and not result.reason.resumable:
            return CONVERGED
        if not result.reason.resumable:
            return self._complain(f"not converged: {result.message}", FAILED, kind="")
        saved = self.options.checkpoint is not None
        advice = "the same command resumes" if saved else "use --checkpoint to be able to resume"
        return self._complain(f"stopped: {result.message}; {advice}", STOPPED, kind="")

    def _progress(self, step: Step) -> None:
        self._say(self._heading + report.progress(step))
        self._heading = ""

    def _say(self, line: str) -> None:
        if not self.quiet:
            print(line, file=sys.stderr if self.flags.json else sys.stdout, flush=True)

    def _show(self, record: dict[str, Any], as_text: Callable[[dict[str, Any]], str]) -> None:
        if self.comm.rank == 0:
            print((to_json if self.flags.json else as_text)(record), file=self.output, flush=True)

    def _complain(self, message: str, status: int, kind: str = "error: ") -> int:
        if self.comm.rank == 0:
            print(f"parnepv: {kind}{escape(message)}", file=sys.stderr, flush=True)
        return status
