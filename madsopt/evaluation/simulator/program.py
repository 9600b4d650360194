"""A program as the blackbox: write its input, run it, and read its results."""

from __future__ import annotations

import errno
import re
import signal
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from madsopt.evaluation.job import Cancelled, Job
from madsopt.evaluation.simulator import process
from madsopt.evaluation.simulator.files import Place, clear_leftovers, new_place, write_inputs
from madsopt.evaluation.simulator.launch import as_line, quoted, spell_out, with_argument
from madsopt.evaluation.simulator.observed import compare_results
from madsopt.evaluation.simulator.picks import pick_results
from madsopt.evaluation.simulator.pipes import Ends
from madsopt.evaluation.simulator.printed import Reading, read_results
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation
from madsopt.problem.problem import Problem
from madsopt.problem.text import MEGABYTE, MOST_BYTES, decode, quote, read_text
from madsopt.settings.sections.simulator import SimulatorSettings
from madsopt.settings.settings import Settings

KEPT_BYTES = 4 * MEGABYTE
"""Of each end of the output. A block of many outputs gets more, and so does output from which values are picked."""
BYTES_PER_FIELD = 40
NOT_STARTED = (126, 127, 9009)
"""The exit statuses by which sh and cmd.exe say that they cannot find or run a program."""
_NOT_FOUND = re.compile(r"(?m)(?<!\S)\S{1,200}+(?:(?<=:) (?:command )?not found$| is not recognized as an internal)")
"""What they print. A script may go on after that, and make a result of nothing."""
SHOWN_LINES = 10
SHOWN_CHARACTERS = 1000


@dataclass(frozen=True)
class Call:
    evaluations: list[Evaluation]
    ended: process.Exit
    sources: tuple[str, ...] = ()
    """For each output that was picked or compared, the text that its value came from."""


@dataclass(frozen=True)
class Program:
    """It can be pickled, and then works on any machine that sees the same files."""

    settings: SimulatorSettings
    problem: Problem
    seed: int
    run_name: str
    launch_folder: Path

    @classmethod
    def of(cls, settings: Settings, run_name: str) -> Program:
        return cls(settings.simulator, settings.problem, settings.general.seed, run_name, Path.cwd())

    def __call__(self, job: Job, cancelled: Cancelled) -> list[Evaluation]:
        place, keep = new_place(self.settings, job, self.run_name), False
        try:
            evaluations = self.call(job, place, cancelled).evaluations
            failed = any(evaluation.values is None for evaluation in evaluations)
            keep = self.settings.eval_dir_keep == "ALL" or (self.settings.eval_dir_keep == "FAILED" and failed)
            return evaluations
        finally:
            if not (keep and self.settings.eval_dir):
                place.clear()

    def call(self, job: Job, place: Place, cancelled: Cancelled) -> Call:
        command = self.prepare(job, place)
        outputs = self.problem.outputs
        whole = outputs.items[0].observed or any(not pick.file for pick in self.settings.read_output)
        room = max(MOST_BYTES // 2 if whole else KEPT_BYTES, BYTES_PER_FIELD * len(job.tasks) * len(outputs))
        marked = self._marked([job.tasks[0].number])
        how = self._working_folder(place), self._variables(job), marked, self.settings.bb_timeout, cancelled, room
        try:
            ended = process.run(command, *how)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise _cannot_start(command, error) from None
            ended = process.run(as_line(command), *how)  # A shell runs a script that has no #! line.
        readings = self._read(job, place, ended, room)
        evaluations = [reading.evaluation for reading in readings]
        if any(evaluation.values is None for evaluation in evaluations):
            details = _details(ended)
            evaluations = [replace(each, details=details) if each.values is None else each for each in evaluations]
        elif missing := _NOT_FOUND.search(decode(ended.stderr.data())):
            doubt = f"A program that the simulator calls seems to be missing: {quote(missing[0], 100)}."
            evaluations = [replace(each, details=f"{each.details}\n{doubt}".strip()) for each in evaluations]
        return Call(evaluations, ended, readings[0].sources)

    def prepare(self, job: Job, place: Place) -> list[str] | str:
        """Write the input, and give the command that evaluates it."""
        command = self._commands[job.cheap]
        if command is None:
            raise InputError(f"{'SURROGATE_EXE' if job.cheap else 'BB_EXE'} is missing, and this run needs it")
        write_inputs(place, self.settings, self.problem.variables, job, self.seed, self._variables(job))
        return command if self.settings.bb_template else with_argument(command, place.input_file)

    def recipe(self, job: Job, place: Place) -> str:
        """Write the input, and give the line that a user can type to evaluate it."""
        line = as_line(self.prepare(job, place))
        return f"cd {quoted(str(place.folder))} && {line}" if self.settings.has_own_folder else line

    def kill(self, numbers: Collection[int]) -> int:
        """End the processes on this machine that work on these evaluations. Returns how many there were."""
        return process.kill(self._marked(numbers))

    def clear_up(self, unfinished: Collection[int]) -> int:
        """End the processes that a killed run left on this machine, and remove their files. Returns how many."""
        if not unfinished:
            return 0
        killed = self.kill(unfinished)
        clear_leftovers(self.settings, self.run_name)
        return killed

    @cached_property
    def _commands(self) -> list[list[str] | str | None]:
        """The true one and the cheap one."""
        commands = self.settings.bb_exe, self.settings.surrogate_exe
        return [spell_out(command, self.settings.local_files) if command else None for command in commands]

    def _working_folder(self, place: Place) -> Path | None:
        if self.settings.has_own_folder:
            return place.folder
        return self.launch_folder if self.launch_folder.is_dir() else None  # A cluster's worker may not see it.

    def _variables(self, job: Job) -> dict[str, str]:
        return {
            "MADSOPT_RUN": self.run_name,
            "MADSOPT_EVALUATION": str(job.tasks[0].number),
            "MADSOPT_WORKER": str(job.worker),
            "MADSOPT_SEED": str(job.tasks[0].seed(self.seed)),
        }

    def _marked(self, numbers: Collection[int]) -> process.Marked:
        spelt = set(map(str, numbers))

        def marked(environment: Mapping[str, str]) -> bool:
            ours = environment.get("MADSOPT_RUN") == self.run_name
            return ours and environment.get("MADSOPT_EVALUATION") in spelt

        return marked

    def _read(self, job: Job, place: Place, ended: process.Exit, room: int) -> list[Reading]:
        trials, outputs = [task.trial for task in job.tasks], self.problem.outputs
        if ended.status != 0:
            unstarted = ended.status in NOT_STARTED
            return [Reading(Evaluation(trial, None, self._why(ended.status), unstarted=unstarted)) for trial in trials]
        try:
            ends = ended.stdout if self.settings.bb_redirection else Ends(room).read(place.output_file.open("rb"))
        except (FileNotFoundError, IsADirectoryError, PermissionError):
            reason = "the simulator wrote no INPUT.output (BB_REDIRECTION)"
            return [Reading(Evaluation(trial, None, reason)) for trial in trials]
        text = decode(ends.data())
        if outputs.items[0].observed:
            return [compare_results(text, trials[0], outputs)]
        if not self.settings.read_output:
            return list(map(Reading, read_results(text, trials, outputs)))

        def read(name: str) -> str:
            if name and not (place.folder / name).is_file():
                raise InputError("the simulator wrote no such file")
            return read_text(place.folder / name) if name else text

        return [pick_results(self.settings.read_output, read, trials[0], outputs)]

    def _why(self, status: int | None) -> str:
        if status is None:
            return f"timed out after {self.settings.bb_timeout:g} s (BB_TIMEOUT)"
        names = {number.value: number.name for number in signal.Signals}
        return f"exit status {status}" if status > 0 else f"killed by signal {names.get(-status, -status)}"


def _cannot_start(command: list[str] | str, error: OSError) -> OSError:
    reason = error.strerror
    if error.errno == errno.ENOENT and not isinstance(command, str) and Path(command[0]).is_file():
        reason = "its #! line names no interpreter that exists, or ends with a Windows line end"
    return OSError(
        error.errno, reason, f"cannot start {as_line(command[:1] if isinstance(command, list) else command)}"
    )


def _details(ended: process.Exit) -> str:
    streams = {"standard output": ended.stdout, "standard error": ended.stderr}
    parts = ["Exit status: 0"] if ended.status == 0 else []
    parts += [f"End of {name}:\n{end}" for name, stream in streams.items() if (end := last_lines(stream))]
    return "\n".join(parts)


def last_lines(stream: Ends, lines: int = SHOWN_LINES, characters: int = SHOWN_CHARACTERS) -> str:
    """Indented, for a message."""
    text = decode(stream.data()[-4 * characters :]).rstrip()[-characters:]
    return "\n".join([f"  {line}" for line in text.split("\n") if line.strip()][-lines:])
