"""The scale of a variable whose start and bounds do not tell it, found by steps along its axis.

A start of 1e-10 may be a capacitance or may stand for 0, and a bound of 1e10 may be a pressure or may stand for none.
The simulator tells which: a unit should change some output by a few hundredths, or reach to where it begins to bend.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from madsopt.arrays import Array, Mask
from madsopt.mads.coroutines import Request, Steps
from madsopt.mads.space import UNITS_PER_RANGE, initial_frame_size
from madsopt.mads.state import MAX_MODELLED, State
from madsopt.problem.proposer import Purpose, Trial
from madsopt.problem.variables import NO_BOUND
from madsopt.settings.settings import Settings

ORIGIN = "scaling"

# Which scales are in doubt.
WIDE = 1e3
"""Bounds are in doubt if their unit is this many times that of the start, which is 1 for a start of 0. The trust region
takes a positive variable by its logarithm, and so copes with ten times more."""
TINY = 1e-3
"""A start whose unit is below this may stand for 0."""
LOOSE = 1e6
"""Bounds that are this many units apart stand for none."""

# The probes. An effect is an output's change, as a share of its value.
SMALL, TARGET, LARGE = 1e-3, 0.03, 3.0
"""A step stands if its effect is between the first and the last. If not, the next aims at the second."""
LENIENCE = (10.0, 100.0)
"""For the first step, that range reaches this much lower from a start of 0, and both ways from an ordinary start."""
MAX_PROBES, MAX_IN_VAIN = 7, 3
"""Of each variable, and of those that fail or show nothing. Most variables need one or two."""
JUMP = 1e3
"""The most by which one step differs from the last, unless it goes straight to the unit of a start of 0."""
NEAR = 30.0
"""A unit need only be right to within this factor, since the trust region learns the rest."""
SIGNAL_TO_NOISE = 10.0
"""A change counts if it is this many times that of a step too short to have any effect."""


class Guess(NamedTuple):
    """For all the variables, fixed ones included."""

    unit: Array
    """The first to try. Where the start and the bounds disagree, it is the smaller, which is the safer."""
    in_doubt: Mask
    ranges: Array
    """Infinite without two bounds."""

    @classmethod
    def of(cls, settings: Settings) -> "Guess":
        variables, starts, options = settings.problem.variables, settings.problem.starts, settings.mads
        unit, bounded = initial_frame_size(settings), (variables.lower > -NO_BOUND) & (variables.upper < NO_BOUND)
        ranges = np.where(bounded, variables.upper, np.inf) - np.where(bounded, variables.lower, 0.0)
        open_to_doubt = variables.free & ~variables.categorical & ~variables.periodic & bool(len(starts))
        for chosen in (options.initial_frame_size, options.initial_mesh_size):
            open_to_doubt &= chosen is None or ~(chosen > 0)
        start = np.abs(starts[0]) if len(starts) else np.zeros(len(variables))
        own = np.maximum(np.where(start > 1e-290, start / UNITS_PER_RANGE, 1.0), variables.granularity)
        own = own if options.min_frame_size is None else np.fmax(own, options.min_frame_size)
        wide = open_to_doubt & (unit > WIDE * own * np.where(bounded & (variables.lower > 0), 10, 1))
        # Any variable without two bounds is probed if the steps serve a first local model too; if not, only a tiny one.
        is_modelled = "QUAD_MODEL_SEARCH" in settings.searches_on and not settings.simulator.surrogate_exe
        unbounded = open_to_doubt & ~bounded & (variables.granularity == 0)
        unbounded &= (unit < TINY) | (is_modelled and unbounded.sum() <= MAX_MODELLED)
        return cls(np.where(wide, own, unit), wide | unbounded, ranges)

    def loose(self, unit: Array) -> Mask:
        return self.in_doubt & (self.ranges > LOOSE * unit)


def probe(state: State, guess: Guess) -> Steps[Array]:
    """The units of all the variables, from steps around the best point. Those of each round can run at once."""
    archive, space, units = state.archive, state.space, guess.unit.copy()
    if not (guess.in_doubt.any() and state.barrier.best):
        return units
    centre, variables = state.barrier.best.row, space.variables
    x, y = archive.x[centre].copy(), archive.y[centre].copy()
    if not (known := archive.real(y)).any():
        return units

    # A worst case may hide a variable's effect, so the length of each part of a formula counts as an output too.
    parts = archive.parts.get(centre, [])
    sizes = np.append(y[known], [np.linalg.norm(part) for part in parts])

    def change_at(row: int) -> Array | None:
        own = archive.parts.get(row, parts)
        moved = [
            np.linalg.norm(new - old) if new.shape == old.shape else 0.0 for new, old in zip(own, parts, strict=False)
        ]
        is_real = archive.real(archive.y[row])[known].all() and len(moved) == len(parts)
        return np.append((archive.y[row] - y)[known], np.array(moved)) if is_real else None

    def changes(steps: list[Array]) -> Steps[list[Array | None]]:
        points = (space.moved(x, space.scaled(step)) for step in steps)
        rows = yield Request([Trial(point, ORIGIN, frame=state.frame(x), purpose=Purpose.DESIGN) for point in points])
        return [change_at(row) for row in rows]

    inwards, axes = np.where(variables.upper - x >= x - variables.lower, 1.0, -1.0), np.eye(len(x))
    largest, floor = guess.ranges / UNITS_PER_RANGE, np.zeros(len(sizes))
    if (minute := guess.in_doubt & (units < TINY * np.minimum(largest, 1.0))).any():
        [noise] = yield from changes([inwards * units * minute * 1e-4])
        floor = floor if noise is None else SIGNAL_TO_NOISE * np.abs(noise) * (np.abs(noise) > 1e-3 * np.abs(sizes))

    shared = sizes, floor, int(known[: archive.objectives].sum())
    searches = {
        i: _Axis(state, inwards[i] * x[i], largest[i], variables.granularity[i], *shared).search(units[i])
        for i in np.flatnonzero(guess.in_doubt).tolist()
    }
    steps = {i: next(search) for i, search in searches.items()}
    while steps:
        found = yield from changes([inwards[i] * step * axes[i] for i, step in steps.items()])
        for i, change in zip(list(steps), found, strict=True):
            try:
                steps[i] = searches[i].send(change)
            except StopIteration as end:
                units[i] = end.value
                del steps[i]
    least = state.settings.mads.min_frame_size
    return units if least is None else np.fmax(units, least)


class _Axis(NamedTuple):
    state: State
    x: float
    """Signed, so that steps are positive."""
    largest: float
    smallest: float
    """Of the unit."""
    y: Array
    floor: Array
    """Changes below these are noise."""
    deciding: int
    """So many of the first outputs can show that a step is too long. A constraint is near 0 wherever it is active."""

    def search(self, first: float) -> Generator[float, Array | None, float]:
        """Yields steps, is sent the outputs' changes or None for a failure, and returns the unit."""
        is_ordinary = bool(self.x and first >= TINY)
        usual = first if first >= TINY else max(first, min(1.0, self.largest))  # Or what a start of 0 would get.
        step, too_long, in_vain, lenience = first, np.inf, 0, LENIENCE[is_ordinary] if first >= TINY else 1.0
        short: tuple[float, Array] | None = None
        for _ in range(MAX_PROBES):
            change = yield step
            if change is None and step == first:  # It may have failed by chance.
                change = yield (step := step / 2)
            effects = np.full(len(self.y), np.inf) if change is None else self._effects(step, change)
            effect, excess = float(effects.max(initial=0.0)), float(effects[: self.deciding].max(initial=0.0))
            if change is not None and short and (length := self._bend(*short, step, change, int(effects.argmax()))):
                return length
            is_far = short is not None and step > 1.1 * NEAR * short[0]  # The output may have stopped following it.
            if is_ordinary and short and not short[1].any() and effect > TARGET:
                return first  # So sudden an effect is no matter of scale: another term has become the worst, say.
            if change is None or excess > (TARGET if is_far else LARGE) * (lenience if self.x else 1.0):
                in_vain += change is None and not short
                too_long, following = step, step / min(np.sqrt((np.inf if change is None else excess) / TARGET), JUMP)
            elif effect >= SMALL / lenience or too_long < NEAR * step:
                return step if effect else min(step, usual)
            elif effect:
                short, following = (step, change), min(step * TARGET / effect, max(usual, step * JUMP))
            else:
                short, following = (step, change), max(usual, step * (NEAR if is_ordinary else JUMP))
                is_exact = (np.abs(change) > self.floor).any() or self.state.archive.resolution(1.0) < 1e-12
                in_vain += (step >= usual / 2) * (MAX_IN_VAIN if is_exact else 1)
            if in_vain >= MAX_IN_VAIN:  # It has no effect here, or the simulator fails right beside the start.
                return usual if short else first
            step, lenience = float(np.sqrt(short[0] * too_long)) if short and too_long < np.inf else following, 1.0
            if not self.smallest <= step < self.largest:
                return min(max(step, self.smallest), self.largest)
        return short[0] if short else step

    def _effects(self, step: float, change: Array) -> Array:
        """An output that is 0, or in proportion to the variable, looks alike at every scale, and so tells nothing."""
        relative = np.where((np.abs(change) > self.floor) & (self.y != 0), change / self.y, 0.0)
        return np.where(np.abs(relative * self.x / step - 1) < 1e-3, 0.0, np.abs(relative))

    def _bend(self, short: float, near: Array, long: float, far: Array, j: int) -> float | None:
        """Half the way to the vertex of the parabola through two steps, if that lies between them.

        An output with a large constant part has only small effects, however far it is from linear.
        """
        curvature = 2 * (far[j] / long - near[j] / short) / (long - short)
        length = abs(near[j] / short / curvature - short / 2) / 2
        is_clear = abs(near[j]) > max(self.floor[j], 10 * self.state.archive.resolution(self.y[j]))
        return max(float(length), short) if is_clear and short / 10 < length < long else None
