"""Puts a run together: its proposer, driver, journal and observers. Every command and function comes this way."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import UTC, datetime

from madsopt.api.earlier import check_earlier_results, from_elsewhere
from madsopt.evaluation.changes import difference
from madsopt.evaluation.driver import Driver, cannot_go_on
from madsopt.evaluation.entries import Entry, Fingerprint, Improved, Started
from madsopt.evaluation.fingerprint import parameter_lines
from madsopt.evaluation.interrupts import stopping_on_signals
from madsopt.evaluation.journal import Journal
from madsopt.evaluation.loop import Loop
from madsopt.evaluation.pools import Pool
from madsopt.evaluation.replay import replay
from madsopt.problem.errors import InputError
from madsopt.problem.progress import Observer, Outcome
from madsopt.problem.proposer import Stop
from madsopt.settings.settings import Settings
from madsopt.studies.choose import proposer_for
from madsopt.version import __version__

log = logging.getLogger(__name__)

Watchers = Callable[[Settings], Sequence[Observer]]


def begin(
    settings: Settings,
    watchers: Watchers,
    journal: Journal | None,
    resume: bool,
    quiet: bool = False,
    program: Fingerprint | None = None,
    keep_results: bool = False,
) -> Driver:
    """A driver that is ready to go on. Whatever can refuse the run does so before any file is changed.

    A ``quiet`` start is one of many short ones, and is journalled only if something is different. If the run has a
    ``program``, results that another one gave are refused, unless it is to ``keep_results``.
    """
    resume = resume or settings.storage.hot_restart_read_files
    past = list(journal.entries()) if journal and resume else []
    starts = [entry for entry in past if isinstance(entry, Started)]
    if journal and starts:
        settings = _continuing(settings, starts[-1], journal)
    if journal and program:
        check_earlier_results(settings, program, journal, past, keep_results)
    known, recorded = from_elsewhere(settings)
    driver = Driver(settings, proposer_for(settings), watchers(settings))

    if journal and not resume and (old := journal.set_aside()):
        log.info("Starting afresh. The earlier journal is now %s; --resume would have carried on from it.", old.name)
    elif journal and resume and not starts and not quiet:
        log.info("There is nothing to resume in %s, so the run starts afresh.", journal.path.name)
    for observer in driver.observers:
        observer.started()
    in_step = replay(driver, past)

    recorded_before = starts[-1].fingerprint if starts else None
    start = _start(settings, {**(recorded_before or {}), **(program or {})} or None)
    if journal and not (quiet and starts and in_step and starts[-1].parameters == start.parameters):
        opening: list[Entry] = [start, Improved(driver.answer)] if driver.answer else [start]
        journal.append(*opening)
    if starts and not quiet:
        how = "" if in_step else " The settings or the release have changed, so the search carries on by another path."
        cheap = f" and {driver.tally.cheap} cheap one(s)" * bool(driver.tally.cheap)
        log.info("Resuming after %d evaluation(s)%s.%s", driver.tally.points, cheap, how)
    driver.journal = journal
    for evaluation in known:
        driver.know(evaluation)
    driver.recorded = recorded
    return driver


def drive(driver: Driver, pool: Pool, as_command: bool = False) -> Outcome:
    """Evaluate until the run ends. Whatever ends it, the observers write their files.

    A command also stops cleanly on signals and on errors of the system. A caller in Python gets the exception.
    """
    loop = Loop(driver, pool)
    with stopping_on_signals(loop) if as_command else nullcontext():
        try:
            stop = loop.run()
        except BaseException as error:
            if as_command and isinstance(error, OSError):
                stop = cannot_go_on(error)
            elif as_command and isinstance(error, KeyboardInterrupt) and driver.halted:
                stop = driver.halted
            else:
                with suppress(Exception):  # A second error would hide the first.
                    driver.close(Stop("ERROR", f"The run was ended by {type(error).__name__}."))
                raise
        if stop.keyword == "ERROR":
            log.warning("%s", stop.sentence)
        outcome = driver.close(stop)
        for warning in outcome.findings.get("warnings", ()):
            log.warning("%s", warning)
        return outcome


def _continuing(settings: Settings, last: Started, journal: Journal) -> Settings:
    if fault := difference(last.problem, settings.problem):
        raise InputError(f"cannot resume {journal.path}, which is the journal of another problem: {fault}")
    if any(line.words[0].upper() in ("-1", "DIFF") for line in settings.given.get("SEED", ())):
        return replace(settings, general=replace(settings.general, seed=last.seed))
    return settings


def _start(settings: Settings, program: Fingerprint | None) -> Started:
    limits = settings.limits
    return Started(
        datetime.now(UTC),
        __version__,
        settings.problem,
        settings.general.seed,
        limits.max_bb_eval,
        settings.simulator.workers,
        limits.eval_surrogate_cost,
        parameter_lines(settings),
        program,
    )
