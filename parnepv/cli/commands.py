"""From a command's flags to its problem, and to what it adds to the result."""

from __future__ import annotations

import inspect
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from .. import lda, models
from ..backend import MPI
from ..errors import InputError
from ..io import fields, tables, writing
from ..methods.run import Halt
from ..models.gridded import GridProblem
from ..options import Options
from ..parallel import agreed, together
from ..problem import Problem
from ..result import Result


@dataclass(frozen=True)
class Job:
    problem: Problem
    conclude: Callable[[Result], Result] = lambda result: result
    write: Callable[[Result], None] = lambda result: None


def prepare(flags: Namespace, options: Options) -> Job:
    f = flags
    match f.command:
        case "ks1d":
            return Job(models.KohnSham1D(f.size, f.k, f.gamma))
        case "ks3d":
            return Job(models.KohnSham3D(f.grid, f.k, f.gamma))
        case "ks":
            return Job(models.KohnSham(f.laplacian, f.k, f.gamma, potential=f.potential))
        case "dft" | "gpe":
            shared = {"trap": f.trap, "potential": f.potential, "order": f.order}
            if f.command == "dft":
                return _with_fields(models.DFT(f.electrons, f.grid, f.box, **shared), f)
            return _with_fields(models.GrossPitaevskii(f.dim, f.grid, f.box, f.beta, **shared), f)
        case "trace-ratio":
            return Job(models.TraceRatio(f.A, f.B, f.D, k=f.k, alpha=f.alpha))
        case "rlda":
            return _rlda(f, options)
    return Job(_users_problem(f.target))


def _with_fields(problem: GridProblem, flags: Namespace) -> Job:
    fields.prepare(problem, flags.cube, flags.density_plot)

    def write(result: Result) -> None:
        if flags.cube is not None:
            fields.write_cubes(problem, result, flags.cube)
        if flags.density_plot is not None:
            fields.plot_density(problem, result, flags.density_plot)

    return Job(problem, write=write)


def _rlda(flags: Namespace, options: Options) -> Job:
    comm, reading = MPI.COMM_WORLD, {"drop_missing": flags.drop_missing, "encoding": flags.encoding}
    table = agreed(comm, lambda: tables.read_table(flags.data, label=flags.label, **reading))
    unseen = None
    if flags.predict is not None:
        unseen = agreed(comm, lambda: tables.read_features(flags.predict, like=table, **reading))
    model = lda.RobustLDA(options.method, scf_order=flags.scf_order, seed=options.seed)
    splits = None
    if flags.splits is not None or flags.train_fraction is not None:
        count = 100 if flags.splits is None else flags.splits
        fraction = 0.5 if flags.train_fraction is None else flags.train_fraction
        splits = lda.Splits(model, table.features, table.labels, count, fraction)

    def conclude(result: Result) -> Result:
        details, notes = model._adopt(result), list(result.notes)
        if table.dropped:
            notes.append(f"{len(table.dropped)} rows with missing values were left out.")
        if unseen is not None:
            details |= {"predictions": model.predict(unseen.features), "lines": unseen.lines}
        if splits is not None and not result.reason.resumable:
            try:
                details |= splits.measure(options, time.perf_counter() - result.seconds)
            except Halt as halt:
                result = replace(result, converged=False, reason=halt.reason, message=str(halt))
        return replace(result, details=details, notes=notes)

    def write(result: Result) -> None:
        if "predictions" in result.details and options.out is not None:
            rows = zip(result.details["lines"], result.details["predictions"], strict=True)
            text = tables.to_csv(["line", "label"], rows).encode("utf-8")
            writing.write(comm, Path(options.out, "predictions.csv"), writing.from_root(comm, text))

    return Job(model._problem(table.features, table.labels), conclude, write)


def _users_problem(target: str) -> Problem:
    file, _, name = target.rpartition(":")
    path = Path(file)
    with together(MPI.COMM_WORLD):
        if not file or not name.isidentifier():
            raise InputError(f"expected FILE.py:NAME, not {target!r}")
        try:
            code = compile(path.read_bytes(), file, "exec")
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{file} is not Python: {error}") from None
    module = ModuleType("parnepv_user_problem")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    exec(code, vars(module))
    if not hasattr(module, name):
        raise InputError(f"{file} defines no {name}")
    found = getattr(module, name)
    if callable(found) and not isinstance(found, Problem):
        try:
            inspect.signature(found).bind()
        except TypeError:
            raise InputError(f"{target} must be a Problem, or take no arguments") from None
        found = found()
    if not isinstance(found, Problem):
        raise InputError(f"{target} gives a {type(found).__name__}, not a Problem")
    return found
