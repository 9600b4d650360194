"""The main loop of mesh adaptive direct search (Audet and Dennis, 2006 and 2009), and MADS as a proposer."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, Protocol

import numpy as np

from madsopt.arrays import Array, Mask
from madsopt.mads.coroutines import Coroutines, Request, Steps
from madsopt.mads.poll import poll
from madsopt.mads.scales import Guess, probe
from madsopt.mads.space import MAX_COORDINATE, UNITS_PER_RANGE
from madsopt.mads.state import State
from madsopt.problem.proposer import Answer, Evaluation, Purpose, Stop, Trial
from madsopt.settings.settings import Settings

SPARE_ATTEMPTS = 8
"""A search may propose only known points. If this many in a row do, the free worker waits for a result."""
MAX_START_ATTEMPTS = 100
"""If this many points around a failed start fail too, the simulator is taken to be broken."""
MAX_IDLE_ITERATIONS = 6
"""On the finest mesh, after this many iterations without a new point, the searches have none left to find."""
POLLS_ON_A_GRID = 5
"""On a grid the finest mesh is soon reached, so the searches get a few iterations there."""
ORDINARY_UNIT = 0.01
"""Before the probes, bounds are taken to stand for none only if they would do so for a unit of this size too."""

NO_START = Stop("X0", "No usable point was found at X0 or around it; check the simulator, or give another X0.")
ALL_FIXED = Stop("FIXED_VARIABLE", "Every variable is held by FIXED_VARIABLE or its bounds, so there is one point.")
ITERATIONS = Stop("MAX_ITERATIONS", "The iterations allowed by MAX_ITERATIONS are done; raise it to go further.")
FAILURES = Stop(
    "MAX_CONSECUTIVE_FAILED_ITERATIONS",
    "As many iterations in a row have failed as MAX_CONSECUTIVE_FAILED_ITERATIONS allows; raise it to go further.",
)
FRAME = Stop("MIN_FRAME_SIZE", "The poll's radius fell below MIN_FRAME_SIZE; lower it for more digits.")
MESH = Stop("MIN_MESH_SIZE", "The mesh became finer than MIN_MESH_SIZE; lower it for more digits.")
PRECISION = Stop(
    "MIN_MESH_SIZE",
    "Nothing near the best point is better on the finest mesh, the default MIN_MESH_SIZE; "
    "with a MAX_BB_EVAL, the searches that are on go on to look elsewhere.",
)
GRID = Stop("GRANULARITY", "No better point was found on the grid that BB_INPUT_TYPE and GRANULARITY define.")
WHOLE_GRID = Stop("GRANULARITY", "Every point that BB_INPUT_TYPE and GRANULARITY allow has been evaluated.")
UNBOUNDED = Stop("LOWER_BOUND", "The objective seems to fall without limit; set LOWER_BOUND and UPPER_BOUND.")


class Searches(Protocol):
    """What MADS needs from its searches. Its guarantee of convergence rests on none of it."""

    def search(self) -> Steps[bool]:
        """Try finitely many points, and return early if one dominates. Returns whether it wants only a finer mesh."""

    def spare(self) -> Steps[None]:
        """Work for a worker that would otherwise be idle."""

    def rank(self, points: Array) -> Steps[Array | None]:
        """A score for each point of a poll, lower for the more promising, or None for no opinion."""


def mads(state: State, searches: Searches) -> Steps[Stop]:
    idle = 0
    while (stop := stop_reason(state, idle)) is None:
        known = state.archive.true_points
        state.next_iteration()
        wants_finer_mesh = yield from searches.search()
        if not state.found_dominating and not state.mesh_converged:
            state.last_poll = yield from poll(state, searches.rank, wants_finer_mesh)
        state.update_mesh(wants_finer_mesh)
        idle = idle + 1 if state.archive.true_points == known else 0
    return stop


def start(state: State) -> Steps[None]:
    """Evaluate the starting points and the first Latin hypercube. If none gives a lead, look ever further away."""
    space, settings, u0 = state.space, state.settings, state.space.u0

    def has_lead() -> bool:
        return state.barrier.best is not None and state.barrier.best.hard_violation < np.inf

    starts = (x for x in settings.problem.starts if state.archive.find(x) is None)
    given = (Trial(x, "start", frame=state.frame(x), purpose=Purpose.DESIGN) for x in starts)  # Not put on the mesh.
    design = space.latin_hypercube(u0, settings.initial_design_size, state.rng)
    yield Request(chain(given, state.request(design, "Latin hypercube", purpose=Purpose.DESIGN).trials))
    if not state.centres:
        yield state.request(u0, "start", purpose=Purpose.DESIGN)
    attempts = MAX_START_ATTEMPTS if settings.limits.has_budget else min(10 * (space.n + 1), MAX_START_ATTEMPTS)
    near = min(space.n + 1, attempts // 5)
    for reach, count in ((1.0, near), (3.0, near), (np.inf, attempts - 2 * near)):
        if not has_lead():
            points = u0 + np.clip(space.latin_hypercube(u0, count, state.rng) - u0, -reach, reach)
            yield Request(state.request(points, "search for a usable start").trials, has_lead)


def stop_reason(state: State, idle: int) -> Stop | None:
    """Why MADS ends by itself. The rules that count evaluations or time are the driver's.

    ``idle`` counts the latest iterations that found no new point to evaluate.
    """
    options, space, mesh, best = state.settings.mads, state.space, state.mesh, state.barrier.best
    if best is None:
        return NO_START
    if space.n == 0:
        return ALL_FIXED
    if options.max_iterations is not None and state.iteration >= options.max_iterations:
        return ITERATIONS
    if state.failed_iterations >= (options.max_consecutive_failed_iterations or np.inf):
        return FAILURES
    runs_away = np.abs(state.archive.u[best.row]).max() >= MAX_COORDINATE / 2
    if runs_away or (best is state.barrier.feasible and best.f == -np.inf):
        return UNBOUNDED
    if state.failed_iterations:
        floored = space.granular & mesh.at_finest
        if _all_below(state, mesh.frame, options.min_frame_size, floored):
            return FRAME
        if _all_below(state, mesh.size, options.min_mesh_size, floored):
            return MESH
    on_grid = bool(space.granular.all())
    if on_grid and state.archive.true_points >= space.nodes:
        return WHOLE_GRID
    if not state.settings.limits.has_budget:
        ended = state.mesh_converged and (not on_grid or state.failed_iterations >= POLLS_ON_A_GRID)
    else:
        ended = state.mesh_converged and idle >= MAX_IDLE_ITERATIONS
    return (GRID if on_grid else PRECISION) if ended else None


def _all_below(state: State, sizes: Array, limits: Array | None, floored: Mask) -> bool:
    """Whether every variable that has a limit is below it, or as fine as it can get."""
    if limits is None:
        return False
    limit = limits[state.space.variables.free] / state.space.scale
    limited = limit > 0
    return bool(limited.any() and ((sizes < limit) | floored | state.mesh_converged)[limited].all())


class Mads:
    """MADS behind ask and tell. It also counts what each search has cost and gained."""

    def __init__(self, settings: Settings, searches: Callable[[State], Searches]) -> None:
        self.state = state = State(settings)
        guess = Guess.of(settings)
        if guess.in_doubt.any():
            state.rescale(guess.unit, guess.in_doubt, guess.loose(np.maximum(guess.unit, ORDINARY_UNIT)))
        self._searches, has_work = searches(state), state.space.n > 0 and settings.mads.max_iterations != 0
        main = self._run(guess if has_work else None, searches)
        self._coroutines = Coroutines(state.archive, main, lambda: self._searches.spare(), SPARE_ATTEMPTS * has_work)
        self._evaluations: Counter[str] = Counter()
        self._improvements: Counter[str] = Counter()
        self._gains: defaultdict[str, float] = defaultdict(float)
        """Of the feasible objective."""

    def _run(self, guess: Guess | None, searches: Callable[[State], Searches]) -> Steps[Stop]:
        state = self.state
        yield from start(state)
        if guess and guess.in_doubt.any():
            state.archive.learns_dummies = False
            units = yield from probe(state, guess)
            state.archive.learns_dummies = True
            self._coroutines.drop_spares()
            state.rescale(units, guess.in_doubt & (units < guess.ranges / UNITS_PER_RANGE), guess.loose(units))
            self._searches = searches(state)
        state.is_scaled = True
        return (yield from mads(state, self._searches))

    @np.errstate(all="ignore")  # Outputs may be of any size. Each point is checked before it is proposed.
    def ask(self) -> Trial | Stop | None:
        return self._coroutines.ask()

    @np.errstate(all="ignore")
    def tell(self, evaluation: Evaluation) -> None:
        state, trial, before = self.state, evaluation.trial, self.state.barrier.best
        asked = (state.archive.find(trial.x), trial.repeat) in state.archive.pending
        state.record(evaluation)
        if asked and not trial.cheap and trial.purpose is not Purpose.NEIGHBOURS:
            self._evaluations[trial.origin] += 1
            if before and (after := state.barrier.best) and after is not before:
                self._improvements[trial.origin] += 1
                if before.h <= state.outputs.h_min and math.isfinite(before.f - after.f):
                    self._gains[trial.origin] += before.f - after.f

    def answer(self) -> Answer | None:
        return self.state.answer

    def findings(self) -> Mapping[str, Any]:
        improvements, gains, total = self._improvements, self._gains, sum(self._gains.values()) or 1.0
        rows = [
            {"search": name, "evaluations": count, "improvements": improvements[name], "gain": gains[name] / total}
            for name, count in self._evaluations.most_common()
        ]
        return {"iterations": self.state.iteration, "searches": rows}
