"""Puts a run together: its proposer, driver, journal and observers. Every command and function comes this way."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import UTC, datetime

from madsopt.evaluation.driver import Driver, cannot_go_on
from madsopt.evaluation.entries import Entry, Improved, Started
from madsopt.evaluation.interrupts import stopping_on_signals
from madsopt.evaluation.journal import Journal
from madsopt.evaluation.loop import Loop
from madsopt.evaluation.pools import Pool
from madsopt.evaluation.replay import difference, replay
from madsopt.evaluation.warm import read_cache, read_points
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Key
from madsopt.problem.progress import Observer, Outcome
from madsopt.problem.proposer import Stop
from madsopt.settings.settings import Settings
from madsopt.studies.choose import proposer_for
from madsopt.version import __version__

log = logging.getLogger(__name__)

Watchers = Callable[[Settings], Sequence[Observer]]


def begin(settings: Settings, watchers: Watchers, journal: Journal | None, resume: bool, quiet: bool = False) -> Driver:
    """A driver that is ready to go on. Whatever can refuse the run does so before any file is changed.

    A ``quiet`` start is one of many short ones, and is journalled only if something is different.
    """
    resume = resume or settings.storage.hot_restart_read_files
    past = list(journal.entries()) if journal and resume else []
    starts = [entry for entry in past if isinstance(entry, Started)]
    if journal and starts:
        settings = _continuing(settings, starts[-1], journal)
    known, recorded = from_elsewhere(settings)
    driver = Driver(settings, proposer_for(settings), watchers(settings))

    if journal and not resume and (old := journal.set_aside()):
        log.info("Starting afresh. The earlier journal is now %s; --resume would have carried on from it.", old.name)
    elif journal and resume and not starts and not quiet:
        log.info("There is nothing to resume in %s, so the run starts afresh.", journal.path.name)
    for observer in driver.observers:
        observer.started()
    in_step = replay(driver, past)

    start = _start(settings)
    if journal and not (quiet and starts and in_step and starts[-1].parameters == start.parameters):
        opening: list[Entry] = [start, Improved(driver.answer)] if driver.answer else [start]
        journal.append(*opening)
    if starts and not quiet:
        how = "" if in_step else " The settings or the release have changed, so the search carries on by another path."
        log.info("Resuming after %d evaluation(s).%s", driver.tally.points + driver.tally.cheap, how)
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
        return driver.close(stop)


def _continuing(settings: Settings, last: Started, journal: Journal) -> Settings:
    if fault := difference(last.problem, settings.problem):
        raise InputError(f"cannot resume {journal.path}, which is the journal of another problem: {fault}")
    if any(line.startswith("BB_EXE ") for line in set(last.parameters) - set(_lines(settings))):
        log.warning("BB_EXE has changed. The results in the journal are taken to hold for the new command too.")
    if any(line.words[0].upper() in ("-1", "DIFF") for line in settings.given.get("SEED", ())):
        return replace(settings, general=replace(settings.general, seed=last.seed))
    return settings


def from_elsewhere(settings: Settings) -> tuple[list[Evaluation], dict[Key, Evaluation]]:
    """The points to tell at once, and those that are to answer only when asked for."""
    storage, problem = settings.storage, settings.problem
    warm = [evaluation for path in storage.warm_start for evaluation in read_points(path, problem)]
    cached = read_cache(storage.cache_file, problem) if storage.cache_file else []
    broken = all(evaluation.values is None for evaluation in cached)  # Then the simulator was, and not the points.
    if (broken or settings.simulator.bb_retries) and (failed := sum(each.values is None for each in cached)):
        log.info("The %d failed point(s) in CACHE_FILE may be tried again.", failed)
        cached = [evaluation for evaluation in cached if evaluation.values is not None]
    known, recorded = (warm, cached) if storage.use_cache_file_for_rerun else (warm + cached, [])
    if outside := sum(not problem.variables.allows(evaluation.trial.x) for evaluation in known):
        log.info(
            "%d of the %d known point(s) are outside the bounds or off the grid, and are not used.", outside, len(known)
        )
    known.sort(key=lambda evaluation: evaluation.values is None)  # Of two results for a point, a usable one wins.
    return known, {evaluation.trial.key: evaluation for evaluation in recorded}


def _start(settings: Settings) -> Started:
    limits = settings.limits
    return Started(
        datetime.now(UTC),
        __version__,
        settings.problem,
        settings.general.seed,
        limits.max_bb_eval,
        settings.simulator.workers,
        limits.eval_surrogate_cost,
        _lines(settings),
    )


def _lines(settings: Settings) -> tuple[str, ...]:
    return tuple(
        " ".join([name, *(f'"{word}"' if " " in word else word for word in line.words)])
        for name, lines in settings.given.items()
        for line in lines
    )
