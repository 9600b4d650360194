"""Optimises the simulator of a parameter file."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from madsopt.api.session import begin, drive
from madsopt.evaluation.failures import FailureReport
from madsopt.evaluation.fingerprint import fingerprint
from madsopt.evaluation.job import Work
from madsopt.evaluation.journal import Journal, beside, is_journal, journal_path
from madsopt.evaluation.pools import Pool, Threads
from madsopt.evaluation.simulator.program import Program
from madsopt.problem.errors import InputError
from madsopt.problem.progress import Observer, Outcome
from madsopt.reporting.observers import observers
from madsopt.settings.reader import read_settings
from madsopt.settings.sections.simulator import can_start_here, needs_simulator
from madsopt.settings.settings import Settings

log = logging.getLogger(__name__)


def read_for_running(path: Path, overrides: Iterable[str], here: bool = True) -> Settings:
    """The settings of a file whose simulator will be run, ``here`` or on a cluster."""
    if path.is_file() and is_journal(path):
        raise InputError(f"{path} is a journal; name the parameter file, with --resume to carry on its run")
    settings = read_settings(path, overrides, [needs_simulator, can_start_here] if here else [needs_simulator])
    for notice in settings.notices:
        log.info("%s", notice)
    return settings


def run_simulator(
    settings: Settings, screen: TextIO, resume: bool = False, scheduler: str | None = None, keep_results: bool = False
) -> Outcome:
    assert settings.file
    file = settings.file
    with ExitStack() as stack:
        journal = stack.enter_context(Journal.open(journal_path(file)))
        if killed := Program.of(settings, journal.run_name).clear_up(journal.unfinished()):
            log.info("Ended %d process(es) that a killed run had left behind.", killed)
        if scheduler:
            from madsopt.evaluation.cluster import Cluster, connect

            client = stack.enter_context(connect(scheduler))

        def watchers(settings: Settings) -> list[Observer]:
            report = FailureReport(Program.of(settings, journal.run_name), beside(file, "failure"))
            return [report, *observers(settings, screen)]

        before = fingerprint(settings)
        driver = begin(settings, watchers, journal, resume, program=before, keep_results=keep_results)
        if not driver.tally.calls and (folder := settings.simulator.eval_dir) and any(folder.glob("[0-9]" * 6)):
            log.info("%s has the folders of an earlier run, so this run's get a suffix, as in 000001.1.", folder.name)
        settings = driver.settings
        program = Program.of(settings, journal.run_name)
        work, workers = Work(program, settings.simulator.bb_retries), settings.simulator.workers
        most = workers if "NB_THREADS_PARALLEL_EVAL" in settings.given else None
        pool: Pool = Cluster(work, client, most) if scheduler else Threads(work, workers)
        outcome = drive(driver, pool, as_command=True)
        after = fingerprint(settings)["copies"] if before["copies"] else {}
        for name in (name for name, digest in after.items() if digest != before["copies"].get(name)):
            log.warning("%s (EVAL_DIR_COPY) changed during the run, so the results may be of two problems.", name)
        return outcome
