"""Several objectives: the front as the answer, from single evaluations or, under noise, from measurements."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madsopt.arrays import Array, Indices
from madsopt.mads.coroutines import Steps
from madsopt.mads.pareto import nondominated
from madsopt.mads.state import State
from madsopt.problem.outputs import Role
from madsopt.problem.proposer import MEASUREMENT, Answer, Evaluation, Purpose, Stop, Trial, mean_vectors
from madsopt.searches.catalogue import new_mads
from madsopt.searches.dycors import RankingModel
from madsopt.searches.interpolation import InterpolationSet
from madsopt.settings.settings import Settings
from madsopt.studies.noise import BROKEN, MAX_FAILURES, MIN_REPEATS, SETTLED, Noisy, SampleMean, budget_of
from madsopt.studies.response_surface import CONFIDENCE
from madsopt.subsolvers.acquisition import ApproximateHypervolume, ExactHypervolume, default_reference, new_hypervolume

# Under noise.
RESAMPLING_SHARE = 0.2
"""Of the evaluations, for the point of the front that has had fewest, so that lucky ones drop out of it (Fieldsend and
Everson, 2015)."""
FINAL_SHARE, MAX_FINAL, FINAL_WITHOUT_BUDGET = 0.2, 300, 60
"""Of the budget, for measuring the front. Each of its points takes MIN_REPEATS."""
MAX_SHORTLIST = 300
"""The final points are chosen from this many that are nearest to the front."""
SMOOTHING_POINTS, TRUSTED_RADIUS = 150, 0.7
"""A model takes so many points, and speaks for those within this share of their median distance from its centre."""
PATIENCE = 30
"""Without a budget, the search ends after this many times n + 1 results without a record hypervolume."""
UNMEASURED = {"standard_error": np.nan, "error_bar": np.nan}
"""The figures of an answer that luck has helped to choose. No target ends a run on one."""


class _Front:
    """Makes one answer of a front's points. Its reference only ever moves outwards, so the hypervolume never falls."""

    def __init__(self, state: State) -> None:
        self._state, given = state, state.settings.front.hypervolume_reference
        self._wanted = state.outputs.signs * given if given else None
        self._worst = np.full(state.pareto.m, -np.inf)
        self._reference: Array | None = None

    def answer(self, points: Sequence[Answer], volume: ExactHypervolume | ApproximateHypervolume) -> Answer:
        """The front in order of the first objective, under the point that is nearest to being best in all of them."""
        f = self._state.outputs.objectives(np.array([point.values for point in points]))
        order, ideal, self._worst = np.lexsort(f.T[::-1]), f.min(axis=0), np.maximum(self._worst, f.max(axis=0))
        self._reference = default_reference(self._worst, self._worst - ideal) if self._wanted is None else self._wanted
        compromise = points[int(np.argmin((((f - ideal) / self._state.pareto.span) ** 2).sum(axis=1)))]
        own = {name: value for name, value in compromise.figures.items() if not name.startswith("standard_error_")}
        figures = {"hypervolume": volume.volume(self._reference), **own}
        return replace(compromise, front=tuple(points[k] for k in order), figures=figures, reference=self._reference)

    def findings(self) -> Mapping[str, Any]:
        signs = self._state.outputs.signs
        return {} if self._reference is None else {"hypervolume_reference": (signs * self._reference).tolist()}


class ParetoFront:
    """MADS for which a point is a success if it adds hypervolume. Its searches are those of ``searches.pareto``."""

    def __init__(self, settings: Settings) -> None:
        self._mads = new_mads(settings)
        self._front = _Front(self._mads.state)
        self._points: dict[int, Answer] = {}
        self._shown: list[int] = []
        self._answer: Answer | None = None

    def ask(self) -> Trial | Stop | None:
        return self._mads.ask()

    @np.errstate(all="ignore")
    def tell(self, evaluation: Evaluation) -> None:
        self._mads.tell(evaluation)
        state, pareto = self._mads.state, self._mads.state.pareto
        if len(pareto.front) and (row := int(pareto.front[-1])) not in self._points:
            assert evaluation.values is not None
            self._points[row] = Answer.of(state.outputs, evaluation.trial.x, evaluation.values, evaluation)
        # A point may also leave the front without another entering it, if its value turns out to be a dummy.
        if (rows := [k for k in pareto.front.tolist() if k in self._points]) != self._shown:
            self._shown = rows
            self._answer = self._front.answer([self._points[k] for k in rows], pareto.hypervolume) if rows else None

    def answer(self) -> Answer | None:
        return self._answer or self._mads.answer()

    def findings(self) -> Mapping[str, Any]:
        return {**self._mads.findings(), **self._front.findings()}


class NoisyFront(Noisy):
    """The searches work on the archive's means. At the end a smoothed model chooses the points that are measured.

    Until a point has been measured, the answer has its mean so far, which luck has helped to choose.
    """

    def __init__(self, settings: Settings) -> None:
        budget = budget_of(settings)
        final = FINAL_WITHOUT_BUDGET if budget == np.inf else min(max(FINAL_SHARE * budget, MIN_REPEATS), MAX_FINAL)
        super().__init__(settings, new_mads(settings), int(min(final, budget // 2)))
        self._front = _Front(self._state)
        self._answer: Answer | None = None
        self._shown: list[tuple[int, float]] = []
        """The rows of the provisional answer, and their counts."""
        self._measured: dict[int, Answer] = {}
        self._chosen: list[int] | None = None
        self._attempts: Counter[int] = Counter()
        """The results at each row since the choice, failures included."""
        self._turn = 0
        self._is_noisy = False
        self._record, self._record_at = 0.0, 0

    def answer(self) -> Answer | None:
        return self._answer

    def findings(self) -> Mapping[str, Any]:
        return {**super().findings(), **self._front.findings()}

    def _replicate(self) -> Steps[None]:
        archive, rows, n = self._archive, self._state.pareto.front, self._state.space.n
        broken = self._failures >= MAX_FAILURES
        stalled = len(rows) and self._told - self._record_at > PATIENCE * (n + 1)
        if (broken or stalled) and not self._state.settings.limits.has_budget:
            self._end(BROKEN if broken else SETTLED)
            yield from self._close()
        elif self._state.merit.incumbent is not None and self._state.rng.random() < RESAMPLING_SHARE:
            row = min(rows.tolist() or [self._state.incumbent], key=lambda row: len(archive.results[row]))
            yield self._repeats([archive.x[row].copy()], "replication")

    def _close(self) -> Steps[None]:
        """Each chosen point in turn gets its repeats, so that a run that is cut short has whole measurements."""
        if self._state.merit.incumbent is None or (self._left <= 0 and self._stop):
            return
        if self._chosen is None:
            self._chosen = self._choose(max(int(self._left) // MIN_REPEATS, 1))
        chosen, first_round, self._turn = self._chosen, MIN_REPEATS * len(self._chosen), self._turn + 1
        row = chosen[(self._turn - 1) // MIN_REPEATS if self._turn <= first_round else self._turn % len(chosen)]
        yield self._repeats([self._archive.x[row].copy()], MEASUREMENT, Purpose.MEASUREMENT)

    def _choose(self, count: int) -> list[int]:
        """Up to so many rows, each in turn the one that adds most hypervolume by the smoothed outputs."""
        state, archive, pareto = self._state, self._archive, self._state.pareto
        rows = np.union1d(archive.working_set(), pareto.front)
        rows = rows[np.argsort(pareto.shortfall(pareto.f[rows]), kind="stable")[:MAX_SHORTLIST]]
        y, errors = self._smoothed(rows)
        c = y[:, pareto.m :]
        # The best objectives lie at the edge of an equality's slack, so it is less than a measurement allows.
        c = np.where(state.outputs.equality, c - np.clip(c, -errors, errors), c + CONFIDENCE * errors)
        feasible = state.outputs.violation(c) <= state.outputs.h_min
        rows, f = rows[feasible], y[feasible, : pareto.m]
        if not len(rows):
            return pareto.front[:count].tolist() or [state.incumbent]
        best = nondominated(f)
        rows, f, volume, chosen = rows[best], f[best], new_hypervolume(pareto.m), list[int]()
        reference = default_reference(f.max(axis=0), pareto.span)
        for _ in range(min(count, len(rows))):
            gains = volume.improvements(f, np.broadcast_to(reference, f.shape))
            chosen.append(k := int(np.argmax(np.where(np.isin(np.arange(len(f)), chosen), -1.0, gains))))
            volume.add(f[k])
        return [int(rows[k]) for k in chosen]

    def _smoothed(self, rows: Indices) -> tuple[Array, Array]:
        """The outputs by stochastic kriging around each row, and the standard errors of a measurement's constraints."""
        state, m = self._state, self._state.pareto.m
        y, errors = self._archive.y[rows], np.zeros((len(rows), len(state.outputs.hard)))
        left = np.ones(len(rows), bool)
        while left.any() and self._is_noisy:
            view = RankingModel(state, int(rows[left.argmax()]), scale=1e-3)  # So fine a scale thins out no point.
            near, z = view.nearest(SMOOTHING_POINTS)
            radius = max(float(np.linalg.norm(z[len(z) // 2])), 1e-9)
            model = InterpolationSet(state, near, z / radius).replicated_model()
            at = view.embedded(self._archive.u[rows]) / radius
            inside = left & ((np.linalg.norm(at, axis=1) <= TRUSTED_RADIUS) | (np.arange(len(rows)) == left.argmax()))
            smoothed = model.values(at[inside])
            y[inside] = np.where(self._archive.two_valued, y[inside], smoothed)
            errors[inside], left[inside] = model.noise[m:] / np.sqrt(MIN_REPEATS), False
        return y, errors

    def _take(self, row: int, measured: SampleMean | None) -> None:
        state, archive, pareto = self._state, self._archive, self._state.pareto
        self._is_noisy |= bool(archive.squared_deviations[row].any())
        if measured and measured.count >= MIN_REPEATS:
            names = (state.outputs.names[j] for j in state.outputs.columns(Role.OBJ))
            errors = {
                f"standard_error_{name}": float(error) for name, error in zip(names, measured.error, strict=False)
            }
            self._measured[row] = replace(measured.answer, figures={**measured.answer.figures, **errors})
        self._attempts[row] += self._chosen is not None
        if self._measured:
            waiting = [row for row in self._chosen or () if self._attempts[row] < MIN_REPEATS and archive.usable[row]]
            self._answer = self._of([*self._measured.values(), *map(self._provisional, waiting)])
        elif state.merit.incumbent is not None:
            rows = pareto.front.tolist() or [state.incumbent]
            if (shown := [(row, archive.count[row]) for row in rows]) != self._shown:
                self._shown, self._answer = shown, self._of([self._provisional(row) for row in rows])
                if (volume := self._answer.figures.get("hypervolume", 0.0)) > self._record * (1 + 1e-3):
                    self._record, self._record_at = volume, self._told

    def _provisional(self, row: int) -> Answer:
        archive, outputs = self._archive, self._state.outputs
        results = (each for each in archive.results[row].values() if each and each.trial.repeat >= 0)
        draws = [
            each for each in results if each.values is not None and archive.is_usable(outputs.standard(each.values))
        ]
        answer = Answer.of(outputs, archive.x[row].copy(), np.array([each.values for each in draws]).mean(axis=0))
        return replace(answer, figures={**UNMEASURED, "repeats": len(draws)}, vectors=mean_vectors(draws))

    def _of(self, points: list[Answer]) -> Answer:
        if not (feasible := [point for point in points if point.feasible]):
            return min(points, key=lambda point: point.h)
        f = self._state.outputs.objectives(np.array([point.values for point in feasible]))
        volume = new_hypervolume(self._state.pareto.m)
        for k in (best := nondominated(f)):
            volume.add(f[k])
        answer = self._front.answer([feasible[k] for k in best], volume)
        unmeasured = UNMEASURED if any(map(_is_provisional, answer.front)) else {}
        return replace(answer, figures={**answer.figures, **unmeasured})

    def _warnings(self) -> Iterator[str]:
        if self._answer and (count := sum(map(_is_provisional, self._answer.front or (self._answer,)))):
            yield f"{count} point(s) of the front have not been measured again, so luck flatters them."


def _is_provisional(point: Answer) -> bool:
    return bool(np.isnan(point.figures["standard_error"]))
