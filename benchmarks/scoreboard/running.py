"""Runs a solver on a case, and notes when it reaches each target."""

import logging
import multiprocessing
import time
import warnings
from dataclasses import dataclass
from multiprocessing.connection import Connection

import numpy as np

from benchmarks.scoreboard.cases import Case, load, rescaled
from benchmarks.scoreboard.solvers import SOLVERS, Options

INEQUALITY_TOLERANCE = 1e-9
EQUALITY_TOLERANCE = 1e-6
TIMEOUT = 900

Hits = list[float | None]
"""When each target was first reached, in evaluations."""


class AllReached(Exception):
    """Nothing is left to measure."""


@dataclass(frozen=True)
class Run:
    hits: Hits
    evaluations: int = 0
    seconds: float = 0.0
    """Of the solver's own CPU time."""
    best: float = np.inf
    error: str = ""


class Recorder:
    """Stands between solver and case. Only a new best feasible point counts, and at its true value."""

    def __init__(self, case: Case, targets: list[float], stop_early: bool = False) -> None:
        self.case = case
        self.targets = targets
        self.hits: Hits = [None] * len(targets)
        self.evaluations = 0
        self.seconds = 0.0
        self.best = np.inf
        self._best_seen = np.inf
        self._stop_early = stop_early

    def __call__(self, x: np.ndarray) -> np.ndarray:
        started = time.process_time()
        self.evaluations += 1
        seen = self.evaluate(x, self.evaluations if self.evaluations <= self.case.budget else None)
        self.seconds += time.process_time() - started
        if self._stop_early and None not in self.hits:
            raise AllReached
        return seen

    def evaluate(self, x: np.ndarray, when: float | None) -> np.ndarray:
        x = np.array(x, dtype=float)
        with np.errstate(all="ignore"):
            true = self.case.outputs(x)
            seen = self.case.observe(x, true)
        if when is not None and seen[0] < self._best_seen and self._feasible(x, true):
            self._best_seen, self.best = seen[0], min(self.best, float(true[0]))
            pairs = zip(self.hits, self.targets, strict=True)
            self.hits = [when if hit is None and true[0] <= target else hit for hit, target in pairs]
        return seen

    def _feasible(self, x: np.ndarray, y: np.ndarray) -> bool:
        case, split = self.case, 1 + self.case.inequalities
        return bool(
            np.isfinite(y[0])
            and np.all((case.lower <= x) & (x <= case.upper))
            and np.all(x[: case.integers] % 1 == 0)
            and np.all(y[1:split] <= INEQUALITY_TOLERANCE)
            and np.all(np.abs(y[split:]) <= EQUALITY_TOLERANCE)
        )


def run_case(solver: str, entry: dict, seed: int, options: Options, rescale: str = "") -> Run:
    """Run in a process of its own, so that a crash or a hang costs one case only."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["optiprofiler.problem_libs.s2mpj.s2mpj_tools", "madsopt.api.functions"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, solver, entry, seed, options, rescale))
    process.start()
    theirs.close()
    missed: Hits = [None] * len(entry["targets"])
    try:
        return ours.recv() if ours.poll(TIMEOUT) else Run(missed, error="timed out")
    except EOFError:
        return Run(missed, error="crashed")
    finally:
        process.kill()


def _child(pipe: Connection, solver: str, entry: dict, seed: int, options: Options, rescale: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    case = rescaled(load(entry["name"]), rescale) if rescale else load(entry["name"])
    recorder, error = Recorder(case, entry["targets"], stop_early=solver != "nomad"), ""  # NOMAD swallows exceptions.
    started = time.process_time()
    try:
        SOLVERS[solver](recorder, case, seed, options)
    except AllReached:
        pass
    except Exception as exception:
        error = repr(exception)
    own = time.process_time() - started - recorder.seconds
    pipe.send(Run(recorder.hits, recorder.evaluations, own, recorder.best, error))
