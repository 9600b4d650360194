"""The interface of PyNomadBBO 4.4 to 4.6, for programs that begin with ``from madsopt import pynomad as PyNomad``.

Its names and the keys of its result are PyNomad's. docs/nomad.md lists what differs.
"""

from __future__ import annotations

import builtins
import math
import sys
import traceback
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from madsopt.api.arguments import program_keywords
from madsopt.api.session import begin, drive
from madsopt.arrays import Array
from madsopt.errors import InputError
from madsopt.evaluation.blackbox import Job, Work, numbers
from madsopt.evaluation.driver import Driver
from madsopt.evaluation.loop import Loop
from madsopt.evaluation.pools import Inline, Threads
from madsopt.evaluation.signals import Cancelled
from madsopt.evaluation.simulator.printed import read_line
from madsopt.io.layouts import result_words
from madsopt.problem.outputs import Outputs
from madsopt.problem.proposer import Answer, Evaluation, Observer, Outcome, Progress, Stop, Trial
from madsopt.reporting.files import observers
from madsopt.settings.declare import Error, Findings, Notice
from madsopt.settings.reader import settings_from_lines
from madsopt.settings.settings import Settings
from madsopt.version import __version__

__all__ = [
    "PyNomadBlock",
    "PyNomadEvalPoint",
    "getRNGState",
    "help",
    "info",
    "optimize",
    "resetRandomNumberGenerator",
    "setCustomMegaIterEndCallback",
    "setRNGState",
    "setSeed",
    "usage",
    "version",
]


class PyNomadEvalPoint:
    """A point that the blackbox is to evaluate, or one that has been evaluated."""

    def __init__(self, x: Array, bbo: str = "", f: float = sys.float_info.max, h: float = sys.float_info.max) -> None:
        self._x, self._bbo, self._f, self._h = x, bbo, f, h

    def size(self) -> int:
        return len(self._x)

    def get_coord(self, i: int) -> float:
        return float(self._x[i])

    def setBBO(self, bbo: bytes | str) -> None:
        """The outputs, as a simulator would print them."""
        if not isinstance(bbo, bytes | bytearray | str):
            raise TypeError(f"expected bytes, {type(bbo).__name__} found")
        self._bbo = bbo if isinstance(bbo, str) else bbo.decode(errors="replace")

    def getBBO(self) -> str:
        return self._bbo

    def getF(self) -> float:
        return self._f

    def getH(self) -> float:
        return self._h

    def displayX(self) -> str:
        return "".join(f"{value} " for value in self._x.tolist())

    def displayFullNomad(self) -> bytes:
        return f"( {self.displayX()})\t f = {self._f}\t h = {self._h}".encode()

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"madsopt's PyNomadEvalPoint has no {name}")


class PyNomadBlock:
    def __init__(self, points: Sequence[PyNomadEvalPoint]) -> None:
        self._points = points

    def size(self) -> int:
        return len(self._points)

    def get_x(self, i: int) -> PyNomadEvalPoint:
        return self._points[i]


@dataclass
class _Shared:
    """PyNomad keeps these from one call to the next."""

    seed: int = 0
    callback: Callable[[PyNomadBlock], Any] | None = None


_shared = _Shared()


def optimize(
    fBB: Callable[[Any], Any],
    pX0: Sequence[float],
    pLB: Sequence[float],
    pUB: Sequence[float],
    params: Sequence[str],
    fSurrogate: Callable[[Any], Any] | None = None,
) -> dict[str, Any]:
    """Minimise the blackbox ``fBB`` from a start within bounds, any of which may be an empty list.

    ``params`` are lines of a parameter file. The blackbox gets a point, calls its ``setBBO``, and returns whether it
    worked. With a BB_MAX_BLOCK_SIZE above 1 it gets a block, and returns a list. ``fSurrogate`` is a cheap stand-in.
    """
    for name, given in (("fBB", fBB), ("fSurrogate", fSurrogate or fBB)):
        if not callable(given):
            raise InputError(f"{name}: expected a function, found {type(given).__name__}")
    settings = _settings(pX0, pLB, pUB, params, fSurrogate is not None)
    driver = begin(settings, lambda settings: observers(settings, sys.stdout), None, False)
    if _shared.callback:
        driver.observers.append(_Iterations(_shared.callback, driver))
    simulator = settings.simulator
    work = Work(_Blackbox(settings.problem.outputs, fBB, fSurrogate or fBB, simulator.bb_max_block_size > 1))
    try:
        outcome = drive(Loop(driver, Inline(work) if simulator.workers == 1 else Threads(work, simulator.workers)))
    except KeyboardInterrupt:
        outcome = driver.outcome(Stop("SIGINT", "Stopped by Ctrl-C."))
    return _result(settings.problem.outputs, outcome)


def _settings(x0: Any, lower: Any, upper: Any, lines: Sequence[str], has_cheap: bool) -> Settings:
    if isinstance(lines, str) or not all(isinstance(line, str) for line in lines):
        raise InputError("params: expected a list of strings, each a keyword and its values")
    vectors = {"X0": numbers(x0), "LOWER_BOUND": numbers(lower), "UPPER_BOUND": numbers(upper)}
    stated: dict[str, Any] = {keyword: vector for keyword, vector in vectors.items() if len(vector)}
    stated["DIMENSION"] = next(map(len, stated.values()), None)
    stated |= {"SEED": _shared.seed, "REJECT_UNKNOWN_PARAMETERS": False}

    def check(settings: Settings) -> Findings:
        for name in program_keywords(settings, has_cheap):
            if name in _HARMLESS:
                yield Notice(name, "has no effect on a function")
            else:
                yield Error(name, "it is for a program" + "; give a function as fSurrogate" * (name == "SURROGATE_EXE"))
        if settings.storage.hot_restart_read_files:
            yield Error("HOT_RESTART_READ_FILES", "optimize keeps no journal; use CACHE_FILE, or madsopt.minimize")

    settings = settings_from_lines(stated | {"SURROGATE_EXE": "$function" if has_cheap else None}, lines, [check])
    for notice in settings.notices:
        warnings.warn(notice, stacklevel=3)
    return settings


_HARMLESS = ("TMP_DIR", "BB_REDIRECTION")


@dataclass
class _Blackbox:
    outputs: Outputs
    true: Callable[[Any], Any]
    cheap: Callable[[Any], Any]
    takes_blocks: bool
    has_warned: bool = False

    def __call__(self, job: Job, _: Cancelled) -> list[Evaluation]:
        function, trials = self.cheap if job.cheap else self.true, [task.trial for task in job.tasks]
        blocks = [trials] if self.takes_blocks else [[trial] for trial in trials]
        return [evaluation for block in blocks for evaluation in self._call(function, block)]

    def _call(self, function: Callable[[Any], Any], trials: list[Trial]) -> list[Evaluation]:
        """As in PyNomad, an exception is printed and fails the points, and the run goes on."""
        points = [PyNomadEvalPoint(trial.x) for trial in trials]
        try:
            flags = list(function(PyNomadBlock(points))) if self.takes_blocks else [function(points[0])]
            if len(flags) != len(points) or any(flag is None for flag in flags):
                raise TypeError("the blackbox must return 1 or True for each point that worked, and else 0 or False")
            worked = list(map(bool, flags))
        except Exception as error:
            traceback.print_exception(error)
            return [Evaluation(trial, None, f"the blackbox raised {type(error).__name__}") for trial in trials]
        return [self._read(*each) for each in zip(trials, points, worked, strict=True)]

    def _read(self, trial: Trial, point: PyNomadEvalPoint, worked: bool) -> Evaluation:
        if not worked:
            return Evaluation(trial, None, "the blackbox said that it failed")
        evaluation = read_line(point.getBBO().strip(), trial, self.outputs)
        if evaluation.values is None and not self.has_warned:
            self.has_warned = True
            print(f"Warning: a point failed, since after setBBO {evaluation.failure}.", file=sys.stderr)
        return evaluation


class _Iterations(Observer):
    """Gives the callback the best feasible points whenever an iteration has ended."""

    def __init__(self, callback: Callable[[PyNomadBlock], Any], driver: Driver) -> None:
        self._callback, self._driver, self._iteration = callback, driver, 1

    def evaluated(self, progress: Progress) -> None:
        frame, answer = progress.evaluation.trial.frame, progress.answer
        if frame and frame.iteration > self._iteration:
            self._iteration, outputs = frame.iteration, self._driver.settings.problem.outputs
            best = (answer.front or (answer,)) if answer and answer.feasible else ()
            if self._callback(PyNomadBlock([PyNomadEvalPoint(p.x, _bbo(outputs, p), p.f, p.h) for p in best])):
                self._driver.halted = Stop("CALLBACK", "The callback asked to stop.")


_STOPS: dict[str, tuple[int | None, str]] = {
    "MAX_BB_EVAL": (None, "Maximum number of blackbox evaluations"),
    "MAX_EVAL": (None, "Maximum number of total evaluations"),
    "MAX_ITERATIONS": (None, "Maximum number of iterations reached"),
    "MIN_MESH_SIZE": (1, "Min mesh size reached"),
    "MIN_FRAME_SIZE": (1, "Min frame size reached"),
    "GRANULARITY": (1, "Mesh minimum precision reached"),
    "MAX_TIME": (-4, "Maximum allowed time reached"),
    "CALLBACK": (-5, "Global user stop in a callback function"),
    "SIGINT": (-5, "Ctrl-C"),
    "STOP_IF_FEASIBLE": (-6, "A feasible point is reached"),
}
"""The run_flag, unless it is that of a spent budget, and the words by which programs recognise the stop."""


def _result(outputs: Outputs, outcome: Outcome) -> dict[str, Any]:
    answer, (flag, words) = outcome.answer, _STOPS.get(outcome.stop.keyword, (None, ""))
    if answer is None and flag in (None, 1):
        flag, words = -3, "Problem with starting point evaluation"
    elif answer and flag in (None, 1):
        flag = (1 if flag else 0) if answer.feasible else (-1 if flag else -2)
    x, f, h = (answer.x.tolist(), float(answer.f), float(answer.h)) if answer else ([], math.inf, math.inf)
    result: dict[str, Any] = {"x_best": x, "f_best": f, "h_best": h}
    result |= {"x_single_best": list(x), "f_single_best": f, "h_single_best": h}
    for key, feasible in (("x_best_feas", True), ("x_best_infeas", False)):
        points = (answer.front or (answer,)) if answer and answer.feasible == feasible else ()
        result |= {key: [p.x.tolist() for p in points], f"{key}_bbo": [[_bbo(outputs, p)] for p in points]}
    return result | {
        "nb_evals": outcome.counts.evaluations,
        "nb_iters": outcome.findings.get("iterations", 0),
        "run_flag": flag,
        "stop_reason": f"{words}. {outcome.stop.sentence}" if words else outcome.stop.sentence,
    }


def _bbo(outputs: Outputs, point: Answer) -> str:
    return " ".join(result_words(outputs, point))


def setSeed(seed: int) -> None:
    """For later runs whose parameters have no SEED."""
    _shared.seed = int(seed)


def resetRandomNumberGenerator() -> None:
    _shared.seed = 0


def getRNGState() -> str:
    """Each run starts afresh from its seed, so that is the whole state."""
    return str(_shared.seed)


def setRNGState(state: str) -> None:
    """A state that NOMAD gave stands for a seed of its own."""
    _shared.seed = int(state) if state.removeprefix("-").isdecimal() else zlib.crc32(state.encode()) >> 1


def setCustomMegaIterEndCallback(fMegaIterCb: Callable[[PyNomadBlock], Any] | None) -> None:
    """After each iteration of later runs, it gets a block of the best feasible points. To stop, it returns True."""
    _shared.callback = fMegaIterCb


def version() -> None:
    print(f"madsopt {__version__}, with the interface of PyNomadBBO 4.4 to 4.6")


def usage() -> None:
    builtins.help(optimize)


def info() -> None:
    version()
    usage()


def help(about: str = "") -> None:
    """What ``madsopt help`` prints."""
    from madsopt.cli.help import help_command

    help_command.main(about.split(), "madsopt help", standalone_mode=False)


_LACKING = {
    **dict.fromkeys(("suggest", "observe", "PyNomadMainStep"), "ask and tell with madsopt.Optimizer"),
    "optimizeWithMainStep": "call optimize, or type 'madsopt run' for a program",
    **dict.fromkeys(("PyNomadPoint", "PyNomadArrayOfDouble", "PyNomadDouble"), "points and results hold plain floats"),
    **dict.fromkeys(("ComputeType", "EvalType", "HNormType"), "getF and getH take no arguments"),
}


def __getattr__(name: str) -> NoReturn:
    if name in _LACKING:
        raise AttributeError(f"madsopt does not have PyNomad's {name}; {_LACKING[name]}")
    raise AttributeError(f"module 'madsopt.pynomad' has no attribute {name!r}")
