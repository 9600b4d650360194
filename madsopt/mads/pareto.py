"""The view of the archive that takes the place of the merit when there are several objectives."""

import numpy as np
from scipy.spatial.distance import cdist

from madsopt.arrays import Array, Indices
from madsopt.mads.archive import Archive
from madsopt.mads.incumbents import Merit
from madsopt.problem.outputs import Outputs
from madsopt.subsolvers.acquisition import new_hypervolume

REFERENCE_OFFSET = 0.3
"""The searches' reference point lies this share of the front's extent beyond it, so that its ends are valued."""
TRADE_OFF = 3e-3
"""A point that gains less than this for each unit that it gives up is not worth working on (Geoffrion, 1968)."""
ADVANCE = 0.2
"""A point's potential is the hypervolume that it would gain by advancing this share of the gap around it."""
MIN_GAIN = 0.03
"""A new point that gains less than this share of its potential is only a near copy of its neighbour."""
MIN_SUCCESS = 1e-3
"""Without a budget, a smaller gain of hypervolume is no success, so that the mesh shrinks and the run ends."""


class ParetoSet(Merit):
    """The feasible rows that none dominates.

    MADS needs one number to minimise. When a row enters the front, its ``objective`` becomes minus the sum of all gains
    of hypervolume so far, its own included. Any other row has 0. So each new point of the front is the best yet to the
    barrier, and leads the one before by the hypervolume that it adds.
    """

    def __init__(self, archive: Archive, outputs: Outputs, reference: Array | None, has_budget: bool) -> None:
        super().__init__(archive, outputs)
        self.m = archive.objectives
        self._reference, self._min_success = reference, 0.0 if has_budget else MIN_SUCCESS
        self._objective, self._gained = np.zeros(0), 0.0
        self.span: Array = np.ones(self.m)
        """The extent of the properly efficient points in each objective, or while they have none, that of all."""
        self.near_copy_of: dict[int, int] = {}
        self._clear()

    @property
    def objective(self) -> Array:
        if len(self._objective) < len(self._archive.h):
            self._objective = np.append(self._objective, np.zeros(len(self._archive.h) - len(self._objective)))
        return self._objective

    @property
    def f(self) -> Array:
        """The objectives of every row."""
        return self._archive.y[:, : self.m]

    def of(self, y: Array) -> Array:
        """For rows of predicted outputs: minus their improvement, or else their distance from the front."""
        f = y[:, : self.m]
        return np.maximum(self.shortfall(f), 0.0) - self.improvements(f) + self._penalty(y)

    def add(self, row: int) -> None:
        if self._enters(row):
            gain = min(float(self.improvements(self.f[[row]])[0]), 1.0) if len(self.front) else 1.0
            if gain >= self._min_success:
                self._gained += gain
                self.objective[row] = -self._gained
            self._note_near_copy(row, gain)
            self._insert(row)
            self._rescale(row)
        elif len(self.properly_efficient) < 2 and self._archive.usable[row]:
            self._rescale(row)
        super().add(row)

    def revise(self, row: int, rivals: Indices) -> None:
        super().revise(row, rivals)
        if self._archive.count[row] + self._archive.failures[row] > 1 and (row in self.front or self._enters(row)):
            self._rebuild(np.union1d(rivals, self.front))
            self._rescale(row)

    def restart(self) -> None:
        """A dummy never enters the front unless it is the worst value, and then it leaves it here."""
        super().restart()
        if not self._archive.usable[self.front].all():
            self._rebuild(self._archive.working_set())
            if len(self.front):
                self._rescale(int(self.front[-1]))

    def improvements(self, f: Array) -> Array:
        """What rows of objectives would add to the hypervolume, as a share of the box that holds the front."""
        f = np.maximum(np.fmin(f, 1e150), -1e150)
        references = np.maximum(f, self._nadir) + REFERENCE_OFFSET * self.span
        if self._reference is not None and self._dominates(self._reference):
            references = np.broadcast_to(self._reference, f.shape)
        gains = self.hypervolume.improvements(f, references) / self.span.prod()
        return np.where(gains == np.inf, 1.0, np.fmax(gains, 0.0))

    def improvements_beyond_pending(self, f: Array) -> Array:
        """The same, less the part that the nearest running point is predicted to gain."""
        gains = self.improvements(f)
        if predicted := [trial.predicted for trial in self._archive.pending.values() if trial.predicted is not None]:
            running = np.nan_to_num(np.array(predicted)[:, : self.m])
            nearest = running[cdist(np.nan_to_num(f / self.span), running / self.span).argmin(axis=1)]
            gains = gains - self.improvements(np.maximum(f, nearest))
        return gains

    def shortfall(self, f: Array) -> Array:
        """How much better all the objectives would have to be to reach the front, in spans; negative beyond it."""
        if not len(self.front):
            return np.zeros(len(f))
        return np.asarray(((f[:, None] - self.f[self.properly_efficient[-200:]]) / self.span).min(axis=2).max(axis=1))

    def potentials(self, f: Array, skipped: int) -> tuple[Array, Indices]:
        """For rows of objectives: their potentials, and their neighbours on the front after the ``skipped`` nearest."""
        rows = self.properly_efficient
        distances = cdist(f / self.span, self.f[rows] / self.span)
        nearest = np.argsort(distances, axis=1)[:, skipped : 3 * self.m - 1]
        gaps = np.take_along_axis(distances, nearest, axis=1).max(axis=1, initial=1e-3)
        return self.improvements(f - ADVANCE * gaps[:, None] * self.span), rows[nearest]

    def _clear(self) -> None:
        self.front: Indices = np.empty(0, dtype=np.intp)
        self.properly_efficient = self.front
        """The front without the points whose trade-off is too steep."""
        self.hypervolume = new_hypervolume(self.m)
        self._nadir: Array = np.full(self.m, -np.inf)

    def _rebuild(self, rows: Indices) -> None:
        rows = rows[self._archive.usable[rows] & (self._archive.h[rows] <= self._outputs.h_min)]
        self._clear()
        for row in rows[nondominated(self.f[rows])].tolist():
            self._insert(row)

    def _enters(self, row: int) -> bool:
        feasible = self._archive.usable[row] and self._archive.h[row] <= self._outputs.h_min
        return bool(feasible) and not self._dominates(self.f[row])

    def _dominates(self, f: Array) -> bool:
        return bool((self.f[self.front] <= f).all(axis=1).any())

    def _note_near_copy(self, row: int, gain: float) -> None:
        if len(self.properly_efficient):
            potential, neighbours = self.potentials(self.f[[row]], skipped=0)
            if gain < MIN_GAIN * potential[0]:
                self.near_copy_of[row] = int(neighbours[0, 0])

    def _insert(self, row: int) -> None:
        f, proper = self.f[row], self.properly_efficient
        self.front = np.append(self.front[~(f <= self.f[self.front]).all(axis=1)], row)
        self.hypervolume.add(f)
        lead = (self.f[proper] - f) / self.span
        lead += TRADE_OFF * lead.sum(axis=1, keepdims=True)
        if not (lead < 0).all(axis=1).any():
            self.properly_efficient = np.append(proper[~(lead >= 0).all(axis=1)], row)

    def _rescale(self, row: int) -> None:
        f, span = self.f[self.properly_efficient], np.zeros(self.m)
        if len(f):
            self._nadir, span = f.max(axis=0), np.ptp(f, axis=0)
        if not span.all():
            f = self.f[np.append(self._archive.working_set(), row)]
            span = np.where(span > 0, span, np.median(np.abs(f - f.min(axis=0)), axis=0))
            span = np.where(span > 0, span, np.abs(f[0]))
        self.span = np.where(span > 0, span, 1.0)


def nondominated(f: Array) -> Indices:
    """The rows of f that no other dominates, in order of the first objective. Of equal ones, the first."""
    left, kept = np.lexsort(f.T[::-1]), []
    while len(left):
        kept.append(left[0])
        left = left[(f[left] < f[left[0]]).any(axis=1)]
    return np.array(kept, dtype=np.intp)
